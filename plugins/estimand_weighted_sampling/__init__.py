"""The weighted-sampling plugin."""
