"""SciPy's distributions as maps from noise: their quantiles, their inverses and their moments."""
