"""How runs and estimates are shown on a terminal and in a notebook."""
