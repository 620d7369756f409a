"""The examples in the docstrings run, and print what they show."""

import doctest
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(file.relative_to(folder).with_suffix("").parts).removesuffix(".__init__")
    for folder in (ROOT / "framework", ROOT / "plugins")
    for file in sorted(folder.glob("estimand*/**/*.py"))
    if ">>> " in file.read_text("utf-8")
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # An example sees none of its module's names, just as a reader who pastes it would not.
    for example in doctest.DocTestFinder().find(module, globs={"__name__": "__main__"}):
        runner.run(example)
    assert runner.tries == Path(module.__file__).read_text("utf-8").count(">>> ")
    assert not runner.failures
