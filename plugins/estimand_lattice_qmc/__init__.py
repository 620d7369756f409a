"""The lattice-qmc plugin."""
