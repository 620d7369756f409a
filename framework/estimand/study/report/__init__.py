"""Showing the results of a study: in a terminal, and as HTML, figures and tables."""
