"""The interfaces, and the machinery that every method shares."""
