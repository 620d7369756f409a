"""Every file that states the version states the same one."""

import re
from pathlib import Path

import pytest

import estimand as es

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("file", "pattern"),
    [
        ("pyproject.toml", r'^version = "(.*)"'),
        ("CHANGELOG.md", r"^## (.*)"),
        ("CITATION.cff", r"^version: (.*)"),
    ],
)
def test_the_version_is_the_package_s(file, pattern):
    assert re.search(pattern, (ROOT / file).read_text("utf-8"), re.MULTILINE)[1] == es.__version__
