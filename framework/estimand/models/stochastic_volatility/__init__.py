"""The Heston and Jacobi models, with their schemes, moments and transforms."""
