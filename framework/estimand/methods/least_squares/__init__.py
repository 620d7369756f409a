"""Monte Carlo with least squares, and its solvers."""
