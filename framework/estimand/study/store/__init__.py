"""The record of a study: what it holds, and how its cells are identified."""
