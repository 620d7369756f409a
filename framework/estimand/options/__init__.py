"""Options, their payoffs and their dates."""
