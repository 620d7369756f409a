"""Studies: grids of estimates, with claims."""
