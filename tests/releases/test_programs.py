"""Programs written against an earlier release still run, without warnings, to the same answers.

Each folder here holds a release's examples as they were, so never edit one. `pages` has the Python
blocks of its README and docs, each with what it printed. `new_study.py` and `new-plugin` are what
its ``estimand new`` wrote, and `example` is its example plugin.
"""

import importlib
import re
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```output\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
ESTIMATE = re.compile(r"(-?[\d.]+) ± ([\d.]+)")
# These blocks print times, or a value without its error bar, so they only have to run.
UNCOMPARED = ("print(results)", "print(result.value, ", "seed=1).value)", "float(result))")


def name(path):
    return path.relative_to(HERE).as_posix()


def assert_alike(printed, before):
    """A later release may take other points, so estimates need only agree.

    Twice the sum of two 95% error bars is at least 5.5 standard errors of the difference.
    """
    assert ESTIMATE.sub("", printed) == ESTIMATE.sub("", before)
    for found, expected in zip(ESTIMATE.findall(printed), ESTIMATE.findall(before), strict=True):
        value, error, old_value, old_error = map(float, (*found, *expected))
        assert abs(value - old_value) <= 2 * (error + old_error)


@pytest.mark.parametrize("page", sorted(HERE.glob("*/*/*.md")), ids=name)
def test_examples_print_what_they_did(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    blocks = BLOCK.findall(page.read_text("utf-8"))
    assert blocks
    for code, before in blocks:
        exec(compile(code, name(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if before and not any(each in code for each in UNCOMPARED):
            assert_alike(printed, before)


@pytest.mark.parametrize("study", sorted(HERE.glob("*/*.py")), ids=name)
def test_a_study_holds_its_claims(study):
    results = runpy.run_path(str(study))["study"].run()
    assert results.verdicts
    assert results.passed, results


@pytest.mark.parametrize("file", sorted(HERE.glob("*/reprs.txt")), ids=name)
def test_components_print_as_they_did(file):
    """Records use a component's repr as its label."""
    pinned = file.with_name("public_names.txt").read_text("utf-8")
    exported = re.findall(r"^(estimand\w*)\.([A-Z]\w*)", pinned, re.MULTILINE)
    names = {each: getattr(importlib.import_module(module), each) for module, each in exported}
    lines = file.read_text("utf-8").splitlines()
    assert [repr(eval(line, names)) for line in lines] == lines
