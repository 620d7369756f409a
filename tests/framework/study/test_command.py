import codecs
import importlib.metadata
import textwrap
from pathlib import Path

import pytest

import estimand as es
from estimand import cli
from estimand.support.registry import Registry

STUDY = """
import estimand as es

def one(problem, budget, seed):
    return {"number": 1}

study = es.Study("Café", {"p": None}, {"m": one}, claims=[es.Claim("It holds", lambda r: True)])
"""


def test_the_quickstart_passes(estimand, tmp_path):
    quickstart = Path(__file__).parents[3] / "studies/quickstart.py"
    status, printed = estimand("run", quickstart, "--out", tmp_path)
    assert status == 0, printed
    assert {"results.sqlite", "results.csv", "report.html"} <= {p.name for p in tmp_path.iterdir()}


def test_a_new_study_runs_at_once_and_is_never_overwritten(write, estimand):
    assert estimand("new", "study", "it's mine")[0] == 0
    status, printed = estimand("run", "it's mine.py")
    assert status == 0, printed
    assert "2 of 2 held" in printed
    status, printed = estimand("new", "study", "it's mine.py")
    assert (status, "exists" in printed) == (2, True)


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + STUDY.encode(),
        STUDY.replace("\n", "\r\n").encode(),
        STUDY.replace("\n", "\r").encode(),
        STUDY.replace("\n", "\r\n").encode("utf-16"),
        f"# coding: cp1252{STUDY}".encode("cp1252"),
    ],
    ids=["bom", "crlf", "cr", "utf-16", "declared"],
)
def test_files_as_editors_save_them(write, estimand, data):
    write("mes études/l'été #1.v2.py", "").write_bytes(data)
    status, printed = estimand("run", "mes études/l'été #1.v2.py")
    assert (status, printed[:5]) == (0, "Café\n")
    assert es.Results.load("results/mes études/l'été #1.v2").passed


def test_an_unknown_encoding_is_not_guessed(write, estimand):
    write("study.py", "").write_bytes(STUDY.encode("cp1252"))
    assert estimand("run", "study.py") == (
        2,
        "estimand: study.py, line 7, is not UTF-8 text. Save the file as UTF-8.\n",
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x = (1,", "SyntaxError"),
        ("x = 1 / 0", "ZeroDivisionError"),
        ("x = [(lambda: 1 / k)() for k in [0]]", "ZeroDivisionError"),
        ("import absent_module", "absent_module"),
        ("raise SystemExit(0)", "SystemExit"),
        ("es.BlackScholes(100, -0.2)", "vol must"),
        ('es.Study("T", {"p": None}, {"m": "monte-karlo"})', "Did you mean 'monte-carlo'"),
    ],
)
def test_an_error_shows_the_users_line_before_any_work(write, estimand, computed, line, message):
    write("good.py", STUDY)
    write("bad.py", f"import estimand as es\n\n{line}\n")
    status, printed = estimand("run", "good.py", "bad.py")
    assert (status, computed()) == (2, [])
    assert message in printed
    assert printed.endswith(f'bad.py", line 3\n    {line}\n')
    assert printed.count("File ") == 1


def test_an_error_in_a_cell_shows_the_users_line(write, estimand):
    write(
        "study.py",
        """
        import estimand as es

        def f(x):
            return x[:, 5]

        study = es.Study("T", {"p": es.Integral(f, 1)}, {"m": "random"})
        """,
    )
    status, printed = estimand("run", "study.py")
    assert (status, printed.count("File ")) == (1, 1)
    assert "line 4" in printed
    assert "return x[:, 5]" in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "usage"),
        (["run", "absent.py"], "Cannot read absent.py"),
        (["run", "empty.py"], "defines no study"),
        (["run", "study.py::stdy"], "Did you mean 'study'"),
        (["run", "study.py", "--jobs", "0"], "--jobs must"),
        (["run", "study.py", "--jobs", "2", "--scheduler", "x"], "not allowed with"),
        (["report", "."], "no results.sqlite"),
        (["new", "study", ".."], "NAME must"),
    ],
)
def test_a_wrong_call_exits_with_2(write, estimand, arguments, message):
    write("study.py", STUDY)
    write("empty.py", "")
    status, printed = estimand(*arguments)
    assert status == 2
    assert message in printed


def test_folders_of_studies_get_an_index_and_keep_their_own_modules(write, estimand):
    source = """
        import estimand as es
        from common import VALUE

        def make(title):
            claim = es.Claim("It is one", lambda r: r.mean("number"), at_most=1)
            return es.Study(title, {"p": 0}, {"m": lambda *_: {"number": VALUE}}, claims=claim)

        studies = {"../a": make("<b>"), "b": make("Second")}
    """
    for paper, value in {"first": 1, "second": 2}.items():
        write(f"{paper}/common.py", f"VALUE = {value}")
        write(f"{paper}/tables.py", textwrap.dedent(source))
    status, printed = estimand("run", "first", "second", "--out", "out")
    assert status == 1
    assert "2 of 4 studies passed" in printed
    assert es.Results.load("out/second/tables/studies-a").mean("number") == 2
    index = Path("out/index.html").read_text()
    assert 'href="first/tables/studies-a/report.html">&lt;b&gt;' in index
    Path("out/index.html").unlink()
    assert estimand("report", "out")[0] == 0
    assert Path("out/index.html").read_text() == index
    assert estimand("run", "first/tables.py::studies-b", "--full")[0] == 0
    assert es.Results.load("results/first/tables/studies-b").full


def test_progress_shows_the_time_left(make_study, capsys):
    make_study(title="[red]").run(progress=True)
    shown = capsys.readouterr().err
    assert all(part in shown for part in ("[red]", "12/12", "0:00:00 left"))


def test_plugins_are_listed_with_the_broken_and_the_blocked(estimand, monkeypatch):
    def point(name, module):
        return importlib.metadata.EntryPoint(name, module, "estimand")

    status, printed = estimand("plugins")
    [line] = [line for line in printed.splitlines() if " monte-carlo " in line]
    assert status == 0
    assert f"builtins estimand {es.__version__} The mean of" in " ".join(line.split())

    points = [point("faulty", "absent_module"), point("unwanted", "absent_too")]
    monkeypatch.setattr(importlib.metadata, "entry_points", lambda group: points)
    monkeypatch.setenv("ESTIMAND_BLOCK_PLUGINS", "unwanted")
    monkeypatch.setattr(cli, "registry", Registry())
    blocked, broken = estimand("plugins")[1].splitlines()[2:]
    assert blocked.split()[:2] == ["blocked", "unwanted"]
    assert broken.split()[:2] == ["BROKEN", "faulty"]
    assert "No module named 'absent_module'" in broken
