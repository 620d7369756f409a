"""The six interfaces, the problem, the estimate and the hooks."""
