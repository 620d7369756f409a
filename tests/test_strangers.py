"""Plugins from outside the project install in a clean environment, and pass their own tests."""

import ast
import os
import site
import subprocess
import sys
import sysconfig
import types
import venv
from pathlib import Path

import pytest

import estimand as es
from estimand import plugin
from estimand.cli import main

EXAMPLE = Path(__file__).parents[1] / "plugins/example"


def run(*command, cwd):
    clean = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    done = subprocess.run(command, cwd=cwd, env=clean, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def try_out(tmp_path):
    """Install a project with pip in a new environment that borrows this one's packages, offline.

    Gives what `estimand plugins` and the project's tests print there.
    """
    home = tmp_path / "environment"
    venv.create(home, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
    borrowed = [f"import site; site.addsitedir({each!r})\n" for each in site.getsitepackages()]
    Path(paths["purelib"], "borrowed.pth").write_text("".join(borrowed))
    python = Path(paths["scripts"], Path(sys.executable).name), "-I"

    def install_and_test(project):
        offline = "--no-index", "--no-build-isolation", "--disable-pip-version-check"
        run(*python, "-m", "pip", "install", *offline, project, cwd=tmp_path)
        listing = run(*python, "-m", "estimand", "plugins", cwd=tmp_path)
        tests = run(*python, "-m", "pytest", "-v", "-p", "no:cacheprovider", project, cwd=tmp_path)
        return " ".join(listing.split()), tests

    return install_and_test


def test_the_example_prices_with_every_method(try_out):
    listing, tests = try_out(EXAMPLE)
    assert "merton merton estimand-merton 0.2.0 A Black-Scholes price that also jumps" in listing
    for method in ("[sobol]", "[mcls]", "[stacked]", "early_exercise_is_worthless", "closed_forms"):
        assert f"{method} PASSED" in tests


def test_the_example_takes_only_public_names():
    public = {"estimand": es.__all__, "estimand.plugin": plugin.__all__}
    taken = [
        (node.module, alias.name)
        for file in (EXAMPLE / "estimand_merton").glob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "estimand"
        for alias in node.names
    ]
    assert taken
    assert [(module, name) for module, name in taken if name not in public.get(module, ())] == []


@pytest.mark.parametrize(
    ("flags", "check"),
    [
        ([], "[MyIdea2-restarts]"),
        (["--kind", "sampler"], "[MyIdea2-spans_agree]"),
        (["--kind", "estimator"], "[MyIdea2-finds_the_value0]"),
    ],
    ids=["model", "sampler", "estimator"],
)
def test_a_new_plugin_installs_and_passes_at_once(flags, check, try_out, tmp_path):
    assert main(["new", "plugin", str(tmp_path / "My idea_2"), *flags]) == 0
    listing, tests = try_out(tmp_path / "My idea_2")
    assert "my-idea-2 my-idea-2 estimand-my-idea-2 0.1.0" in listing
    assert f"{check} PASSED" in tests


@pytest.mark.parametrize("kind", ["model", "sampler", "estimator"])
def test_a_new_plugin_named_like_its_base_runs_its_readme(kind, tmp_path, capsys):
    assert main(["new", "plugin", str(tmp_path / kind), "--kind", kind]) == 0
    module = types.ModuleType(kind)
    exec((tmp_path / kind / f"src/estimand_{kind}/__init__.py").read_text("utf-8"), vars(module))
    assert module.estimand_components()[kind].__name__ == f"My{kind.title()}"
    es.register(module)
    try:
        exec((tmp_path / kind / "README.md").read_text("utf-8").split("```python")[1][:-4], {})
    finally:
        es.unregister(module)
    assert "(95% confidence)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("2fast", "NAME must"),
        ("..", "NAME must"),
        ("café", "NAME must"),
        ("heston", "taken"),
        ("estimand-lattice-qmc", "taken"),
        ("mine", "exists"),
    ],
)
def test_a_name_that_would_not_work_is_refused(name, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine").mkdir()
    assert main(["new", "plugin", name]) == 2
    assert message in capsys.readouterr().err
    assert list(tmp_path.rglob("*")) == [tmp_path / "mine"]
