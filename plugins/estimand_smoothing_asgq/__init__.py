"""The smoothing-asgq plugin."""
