"""The problems that we race on, and each library's way to do them.

A contestant is a function of a seed and some settings. It builds its problem, so that set-up is
timed, and returns its value and its 95% error bound, or None where it has no bound.
"""
