"""Remake the default lattice vector: ``python -m estimand_lattice_qmc FILE``."""

import argparse
from pathlib import Path

from estimand_lattice_qmc import _default_vector

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m estimand_lattice_qmc",
        description="Search for the default lattice vector again, which takes a few minutes.",
    )
    parser.add_argument("file", type=Path, help="where to write it, one component a line")
    path = parser.parse_args().file
    if not path.parent.is_dir() or path.is_dir():
        parser.error(f"{path} is not a file in an existing folder")
    path.write_text("".join(f"{component}\n" for component in _default_vector.build()))
