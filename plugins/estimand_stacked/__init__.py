"""The stacked plugin."""
