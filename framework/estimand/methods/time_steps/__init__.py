"""Estimators that choose time grids, and bound the time-step bias."""
