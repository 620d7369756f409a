"""The rek plugin."""
