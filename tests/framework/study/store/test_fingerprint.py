"""Each case edits a study's files, and sees whether its one cell is computed again."""

import dataclasses
import os
import shutil
import subprocess
import sys
import types
from contextlib import ExitStack
from pathlib import Path

import attrs
import pytest

import estimand as es
from estimand.plugin import Estimator, Solver, hookimpl
from estimand.study.selection import select
from estimand.study.store import fingerprint
from estimand.support.registry import Origin, registry

FILES = {
    "study.py": """
        import dataclasses, functools
        from pathlib import Path

        import attrs, numba, numpy as np, pluggy
        from scipy import stats

        import estimand as es
        import helper
        from borrowed import borrowed

        SCALE = 2.0
        TABLE = np.arange(5000.0)
        WORDS = {"a", "b", "c", "d"}
        DATA = Path(__file__).parent / "data.txt"
        helper.setting = 11

        def unused():
            return 12

        def closure(k):
            return lambda: k

        @functools.cache
        def cached(n=13):
            return cached(n - 1) if n else 0

        @numba.njit
        def compiled():
            return 14

        @dataclasses.dataclass
        class Plain:
            size: int

            @property
            def more(self):
                return self.size + 15

        @attrs.frozen
        class Frozen:
            size: int

        class Slotted:
            __slots__ = ("size",)

            def __init__(self, size):
                self.size = size

        held = closure(16), functools.partial(max, 17), Plain(18), Frozen(19), Slotted(20)

        def method(problem, budget, seed):
            if budget.n < 0:
                import late
                return held, cached, compiled, WORDS, pluggy, helper.used, helper.setting, borrowed
            return SCALE * TABLE[3000] + float(DATA.read_text())  # A comment.

        histogram = stats.rv_histogram(([1, 2], [0, 1, 2]), density=True).freeze()
        problem = [
            es.Option(es.BlackScholes(100, 0.2), es.Call(100), 1.0),
            es.Expectation(np.sum, [stats.gamma(21), histogram]),
        ]
        study = es.Study("Title", {"p": problem}, {"m": method}, seed=22, depends=["data.txt"])
    """,
    "helper.py": "import deeper\n\n\ndef used():  # Remark.\n    return 23\n",
    "deeper.py": "VALUE = 24\n",
    "borrowed.py": "OFFSET = 25\n\n\ndef borrowed():\n    return OFFSET\n",
    "late.py": "VALUE = 26\n",
    "data.txt": "27",
}


@pytest.fixture
def run(write, computed):
    for name, text in FILES.items():
        write(f"here/{name}", text)

    def run(folder="here"):
        [each] = select([f"{folder}/study.py"], Path(folder, "out"))
        with each.file.imports():
            assert each.study.run(each.folder, report=False).passed
        return len(computed())

    assert run() == 1
    return run


def edit(old, new):
    [path] = [path for path in Path("here").glob("*.*") if old in path.read_text()]
    path.write_text(path.read_text().replace(old, new))


def test_every_change_that_could_matter_reruns_the_cell(run):
    changes = [
        ("es.Call(100)", "es.Call(101)"),
        ("SCALE = 2.0", "SCALE = 2.5"),
        ("SCALE * TABLE", "SCALE + TABLE"),
        ("np.arange(5000.0)", "np.arange(5000.0); TABLE[3000] = 0"),
        ('"d"}', '"e"}'),
        ("[1, 2], [0", "[1, 3], [0"),
        *((str(number), str(number + 20)) for number in [11, *range(13, 28)]),
    ]
    assert [change for change in changes if (edit(*change), run())[1] != 1] == []


def test_no_other_change_does(run):
    changes = [
        ("return 12", "return 13"),
        ("# A comment.", "# Another."),
        ("# Remark.", "# Another remark.\n"),
        ("SCALE = 2.0", "\n\nSCALE  =  2.0"),
        ('"Title"', '"Other"'),
    ]
    assert [change for change in changes if (edit(*change), run())[1] != 0] == []
    shutil.move("here", "some where/else")
    assert run("some where/else") == 0


def test_another_process_finds_the_same_fingerprint(run, monkeypatch):
    code = "from estimand.cli import main; main(['run', 'here/study.py', '--out', 'here/out'])"
    before = es.Results.load("here/out").rows[0].seconds
    environment = {**os.environ, "PYTHONHASHSEED": "12345"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True, capture_output=True)
    assert es.Results.load("here/out", run=2).rows[0].seconds == before


@pytest.mark.parametrize(("package", "reruns"), [("numpy", 1), ("pluggy", 1), ("jinja2", 0)])
def test_the_versions_of_the_packages_used_count(run, monkeypatch, package, reruns):
    real = fingerprint.release
    monkeypatch.setattr(
        fingerprint, "release", lambda name: "99" if name == package else real(name)
    )
    assert run() == reruns


class SolverChooser:
    @hookimpl
    def estimand_choose_solver(self):
        return None


@attrs.frozen
class Undeclared(Estimator):
    def estimate(self, problem, run):
        return es.Estimate(value=0.5)


@attrs.frozen
class UndeclaredSolver(Solver):
    def solve(self, system):
        return es.QR().solve(system)


class Declared(Estimator):
    """It makes no choice itself, whatever its settings hold."""

    consults_plugins = False

    def __init__(self, held):
        self.held = held

    def estimate(self, problem, run):
        return es.Estimate(value=0.5)


@dataclasses.dataclass(frozen=True, slots=True)
class Settings:
    method: object


def test_a_new_plugin_reruns_only_the_methods_that_may_consult_it(make_study, computed, tmp_path):
    basis, loop = es.Polynomials(2), []
    loop.append(loop)
    rerun = {
        "default": None,
        "function": lambda *_: 0.5,
        "automatic": es.Automatic(),
        "automatic solver": es.MCLS(basis),
        "nested": es.Multilevel(es.Automatic()),
        "nested twice": es.Only(es.Multilevel(es.MCLS(basis))),
        "in a tuple": Declared((es.Random(), es.Automatic())),
        "in a dict": Declared({"inner": [Settings(es.Automatic())]}),
        "undeclared": Undeclared(),
        "undeclared solver": es.MCLS(basis, solver=UndeclaredSolver()),
    }
    kept = {
        "named": "random",
        "from a plugin of Estimand's": "sobol",
        "given solver": es.MCLS(basis, solver="qr"),
        "nested given solver": es.Multilevel(es.MCLS(basis, solver="qr")),
        "declared": Declared(("auto", es.Random(), loop)),
    }
    study = make_study(methods=rerun | kept, budgets=4096, repeats=1)
    assert study.run(tmp_path, report=False).passed
    computed()
    study.run(tmp_path, report=False)
    assert computed() == []
    es.register(plugin := SolverChooser())
    try:
        study.run(tmp_path, report=False)
    finally:
        es.unregister(plugin)
    assert [row.method for row in computed()] == list(rerun)


def test_a_component_of_another_distribution_is_assumed_to_consult_plugins(
    make_study, computed, tmp_path, monkeypatch
):
    """Its package is installed and is named like Estimand's own, but is not one of them."""
    package = types.ModuleType("estimand_other")
    package.estimand_components = hookimpl(lambda: {"other": Undeclared})
    monkeypatch.setitem(sys.modules, package.__name__, package)
    monkeypatch.setattr(Undeclared, "__module__", package.__name__)
    with ExitStack() as stack:
        registry.add(package, Origin("other", "estimand-other", "1.0"))
        stack.callback(registry.remove, package)
        study = make_study(methods={"other": "other", "named": "random"}, budgets=200, repeats=1)
        study.run(tmp_path, report=False)
        computed()
        es.register(plugin := SolverChooser())
        stack.callback(es.unregister, plugin)
        study.run(tmp_path, report=False)
    assert [row.method for row in computed()] == ["other"]
