"""``python -m estimand``, the same as the ``estimand`` command."""

from estimand.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
