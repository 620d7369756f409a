"""The lsm plugin."""
