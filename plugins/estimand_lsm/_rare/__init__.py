"""Importance sampling, for an option that pays on too few paths to fit or price a policy."""
