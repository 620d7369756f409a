"""The ``estimand`` command."""
