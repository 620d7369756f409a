"""Searches for what a sample may have missed: jumps, thresholds, peaks and remote mass."""
