"""The built-in methods, and `estimate`."""
