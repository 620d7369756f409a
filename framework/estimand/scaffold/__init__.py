"""The files that ``estimand new`` writes."""
