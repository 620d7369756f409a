"""The declaration of a study, and the steps of running it."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, nullcontext
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any, final

from attrs import field, frozen

from estimand.core.budget import DEFAULT_SIZE, Budget
from estimand.core.problem import Problem
from estimand.core.result import Estimate, Value, confidence_level
from estimand.study import declaration
from estimand.study.claims import Claim, Printed, checked_text
from estimand.study.grid import (
    MAX_CELLS,
    Method,
    Only,
    Pair,
    as_budgets,
    as_method,
    is_function,
    named,
    swept_parameters,
    unwrapped,
)
from estimand.study.references import in_order_of_outputs
from estimand.study.results import Results
from estimand.study.store.plan import Plan
from estimand.study.store.rows import COLUMNS
from estimand.study.text import like
from estimand.support import checks
from estimand.support.errors import InvalidInput
from estimand.support.input_warnings import warn_input
from estimand.support.registry import registry
from estimand.support.workers import MAX_THREADS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from estimand.study.execute.planning import Prepared
    from estimand.study.execute.pools import Processes
    from estimand.study.store.determinants import Determinants

VERIFYING = ContextVar("verifying", default=False)
"""Whether a study file is being loaded to verify a record, and so must write to none."""


@final
@frozen(init=False, eq=False, repr=False)
class Study:
    """A comparison of methods on problems, with claims about the results.

    Every method runs on every problem, at each budget, `repeats` times. Each such run is called a
    cell. The constructor only checks its arguments, and `run` computes the cells.

    Parameters
    ----------
    title : str
        The heading of the report.
    problems : dict
        The problems, by name. A problem on which only functions run may be any object.
    methods : dict
        The methods, by name. Each is anything that `estimate` accepts (None is the automatic
        choice), an `Only`, or a function ``f(problem, budget, seed)`` that returns an `Estimate`, a
        number or a dict of results.
    budgets : list of int or Budget, optional
        The sample sizes or tolerances at which each method runs on each problem. By default there
        is one, the sample size 65,536.
    repeats : int, optional
        How many times each problem, method and budget is run, with independent seeds.
    seed : int, optional
        A cell's seed is derived from this one, the names of its problem and method, its budget and
        its repeat. So adding a problem or a method changes no other cell.
    references : dict, optional
        The true values, by problem name. Each is a number, a list with one number for each output,
        or a dict by the outputs' names. If a value is itself uncertain, give an `Estimate`, whose
        error bar is kept as `Row.reference_error`. A problem that is not listed gets the value of
        `exact`, if there is one.
    claims : list of Claim, optional
        What the results must show for the study to pass.
    printed : list of Printed, optional
        Numbers from a paper, to be shown beside the study's own.
    description : str, optional
        The text that opens the report. A blank line starts a paragraph.
    baseline : str, optional
        The name of the method that efficiency is measured against. By default the first.
    confidence : float, optional
        The confidence level of every cell's interval.
    measures : dict, optional
        Functions ``f(problem, estimate)``, by name. Each runs right after a cell, and its result is
        stored under its name in `Row.details`. It sees the whole estimate, including the parts that
        are not stored, such as a fitted surrogate.
    tables : dict, optional
        Functions ``f(results)``, by title, that make the report's tables. Each returns a list with
        a dict for each line, a dict of columns, or a DataFrame.
    plots : dict, optional
        Functions ``f(results, axes)``, by title, that draw the report's plots on matplotlib axes.
    depends : list of paths, optional
        Files or folders that the cells read, relative to the study's file. When their contents
        change, the cells are computed again.
    full : dict, optional
        Arguments that replace the ones above when the study is run with ``full=True`` or
        ``--full``, such as ``{"repeats": 200}``.

    Examples
    --------
    >>> import estimand as es
    >>> study = es.Study(
    ...     "The mean of a square",
    ...     problems={"square": es.Integral(lambda x: x[:, 0] ** 2, 1)},
    ...     methods={"plain": "random", "pairs": es.MonteCarlo(antithetic=True)},
    ...     budgets=[1000, 4000],
    ...     repeats=5,
    ...     references={"square": 1 / 3},
    ...     claims=[es.Claim("The errors are small", lambda r: r.rmse(), at_most=0.02)],
    ... )
    >>> study
    <Study 'The mean of a square': 20 cells>
    >>> study.run().passed
    True
    """

    title: str
    problems: Mapping[str, Any]
    methods: Mapping[str, Method | Only]
    budgets: tuple[Budget, ...]
    repeats: int
    seed: int
    references: Mapping[str, Value]
    claims: tuple[Claim, ...]
    printed: tuple[Printed, ...]
    description: str
    baseline: str
    confidence: float
    measures: Mapping[str, Callable[[Any, Estimate], object]]
    tables: Mapping[str, Callable[[Results], Any]]
    plots: "Mapping[str, Callable[[Results, Axes], object]]"
    depends: tuple[Path, ...]
    full: "Study | None"
    _file: Path | None = field(alias="file")  # The user's file that declares it.
    _folder: Path = field(alias="folder")
    _estimated: Mapping[str, Estimate] = field(alias="estimated")  # References with error bars.

    def __init__(
        self,
        title: str,
        problems: Mapping[str, Any],
        methods: Mapping[str, Method | Only],
        *,
        budgets: Iterable[float | Budget] | float | Budget = DEFAULT_SIZE,
        repeats: int = 1,
        seed: int = 0,
        references: Mapping[str, Any] | None = None,
        claims: Iterable[Claim] = (),
        printed: Iterable[Printed] = (),
        description: str = "",
        baseline: str | None = None,
        confidence: float = 0.95,
        measures: Mapping[str, Callable[[Any, Estimate], object]] | None = None,
        tables: Mapping[str, Callable[[Results], Any]] | None = None,
        plots: "Mapping[str, Callable[[Results, Axes], object]] | None" = None,
        depends: Iterable[str | os.PathLike[str]] = (),
        full: Mapping[str, Any] | None = None,
    ) -> None:
        problems, methods = named("problems", problems), named("methods", methods)
        if not problems or not methods:
            raise InvalidInput("A study needs at least one problem and one method.")
        file = declaration.calling_file()
        folder = Path.cwd() if file is None else file.parent
        given = in_order_of_outputs(
            named("references", {} if references is None else references), problems
        )
        settings: dict[str, Any] = {
            "title": checked_text("title", title),
            "problems": problems,
            "methods": {
                name: each if isinstance(each, Only) else as_method(f"methods[{name!r}]", each)
                for name, each in methods.items()
            },
            "budgets": as_budgets(budgets),
            "repeats": checks.whole("repeats", repeats, minimum=1),
            "seed": checks.whole("seed", seed),
            "references": declaration.true_values(given, problems),
            "claims": declaration.instances("claims", claims, Claim),
            "printed": declaration.instances("printed", printed, Printed),
            "description": like(description, inspect.cleandoc(str(description or ""))),
            "baseline": checks.one_of("baseline", baseline or next(iter(methods)), methods),
            "confidence": confidence_level(confidence),
            "measures": declaration.functions("measures", measures, "problem", "estimate"),
            "tables": declaration.functions("tables", tables, "results"),
            "plots": declaration.functions("plots", plots, "results", "axes"),
            "depends": declaration.files(depends, folder),
        }
        estimated = {name: each for name, each in given.items() if isinstance(each, Estimate)}
        as_given = {"baseline": baseline, "references": settings["references"] | estimated}
        full_size = None if full is None else _at_full_size(settings | as_given, full)
        self.__attrs_init__(
            **settings, full=full_size, file=file, folder=folder, estimated=estimated
        )
        self._check_grid()

    def _pairs(self) -> Iterable[Pair]:
        """Each problem with each method that runs on it, in the order of declaration."""
        methods = {
            name: each if isinstance(each, Only) else Only(each)
            for name, each in self.methods.items()
        }
        for problem in self.problems:
            for name, only in methods.items():
                if only.problems is None or problem in only.problems:
                    budgets, repeats = only.budgets or self.budgets, only.repeats or self.repeats
                    yield Pair(problem, name, only.method, budgets, repeats)

    def _check_grid(self) -> None:
        """Check what involves several arguments: the names, the kinds of problem, and the size."""
        for name, each in self.methods.items():
            for problem in (each.problems or ()) if isinstance(each, Only) else ():
                checks.one_of(f"Each of methods[{name!r}].problems", problem, self.problems)
        for name in (*self.problems, *self.methods):
            if taken := set(swept_parameters(name)) & set(COLUMNS):
                raise InvalidInput(
                    f"The swept parameter {taken.pop()!r} of {name!r} has the name of a column of "
                    "the results. Call it something else."
                )
        cells = 0
        for problem, name, method, budgets, repeats in self._pairs():
            cells += len(budgets) * repeats
            if not (is_function(method) or isinstance(self.problems[problem], Problem)):
                raise InvalidInput(
                    f"problems[{problem!r}] must be an Integral, Option or other Problem for the "
                    f"method {name!r} to run on it; got {self.problems[problem]!r:.80}."
                )
            if cells > MAX_CELLS:
                raise InvalidInput(
                    f"The study is past the limit of {MAX_CELLS:,} cells. Lower repeats, or split "
                    "it."
                )

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        full: bool = False,
        jobs: int = 1,
        scheduler: str | None = None,
        fresh: bool = False,
        report: bool = True,
        progress: bool | None = None,
    ) -> Results:
        """Compute the cells that are not yet recorded, check the claims and write the files.

        Parameters
        ----------
        out : path, optional
            The folder for the report and for the record, the SQLite file that stores every cell.
            Without a folder, nothing is written.
        full : bool, optional
            Whether to apply the settings that were given to the study as `full`.
        jobs : int, optional
            The number of local processes that compute cells.
        scheduler : str, optional
            The address of a Dask scheduler, whose workers then compute the cells.
        fresh : bool, optional
            Whether to compute every cell again. The earlier results stay in the record.
        report : bool, optional
            If False, only the record and ``results.csv`` are written.
        progress : bool, optional
            Whether to show a progress bar. By default one appears on a terminal.

        Returns
        -------
        Results
            A row for each cell, and the verdicts on the claims. A cell or a claim that fails does
            not raise an error, so check `Results.passed`.

        Raises
        ------
        RecordError
            If the folder or its record cannot be used.

        Examples
        --------
        The second run reads its cell from the record, so even the time that it took is the same.

        >>> import tempfile
        >>> import estimand as es
        >>> line = es.Integral(lambda x: x[:, 0], 1)
        >>> study = es.Study("A line", {"line": line}, {"plain": "random"}, budgets=1000)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     first, second = study.run(folder, report=False), study.run(folder, report=False)
        >>> first.mean("seconds") == second.mean("seconds")
        True
        """
        return self._run(out, full, jobs, scheduler, fresh, report, progress, tell=None)

    def _run(
        self,
        out: str | os.PathLike[str] | None,
        full: bool,
        jobs: int,
        scheduler: str | None,
        fresh: bool,
        report: bool = True,
        progress: bool | None = None,
        *,
        tell: Callable[[str], object] | None,
    ) -> Results:
        """As `run`. `tell` is given a sentence for each reason to compute cells."""
        if out is not None and VERIFYING.get():
            raise InvalidInput(
                "It runs a study as it is loaded, which could change the record that is being "
                "verified. Put that call under `if __name__ == '__main__':`."
            )
        full = checks.flag("full", full)
        jobs = checks.whole("jobs", jobs, minimum=1, maximum=MAX_THREADS)
        fresh, report = checks.flag("fresh", fresh), checks.flag("report", report)
        if scheduler is not None and jobs > 1:
            raise InvalidInput("Give jobs or scheduler, not both: a cluster has its own workers.")
        study = self.full if full and self.full else self
        folder = None if out is None else Path(out)

        # These are imported here to keep ``import estimand`` quick.
        from estimand.study.examine import examine
        from estimand.study.execute.pools import Processes
        from estimand.study.execute.runner import run_plan
        from estimand.study.report.publish import publish
        from estimand.study.store.record import Record

        local = Processes(None, jobs) if jobs > 1 else None
        with Record.for_writing(folder) as record, closing(local) if local else nullcontext():
            spread = jobs > 1 or scheduler is not None
            earlier = record.determinants().values() if spread or folder is not None else None
            # Workers that will surely be needed start now, and not after a spare process has.
            own = local if fresh or not record.last_run() else None
            if own:
                own.expect(study._cells)
            prepared = study._prepare(full, earlier, folder, rehearse=spread, own=own)
            plan = prepared.plan
            run, rows = run_plan(
                prepared,
                record,
                study=study,
                local=local,
                scheduler=scheduler,
                fresh=fresh,
                progress=progress,
                tell=tell,
            )
            plots = {} if folder is None else study.plots
            findings = examine(
                Results(rows, plan), study.claims, study.printed, study.tables, plots
            )
            record.finish(run, findings.to_json())
            results = Results(rows, plan, findings)
            if folder is not None:
                publish(results._snapshot, record.history(run, plan), folder, report=report)
        registry.hooks.estimand_study_end(study=study, results=results)
        return results

    def _prepare(
        self,
        full: bool,
        earlier: "Iterable[Determinants] | None" = (),
        out: Path | None = None,
        *,
        rehearse: bool = False,
        own: "Processes | None" = None,
    ) -> "Prepared":
        """The plan and its tasks, for the record in `out`, which holds the `earlier` runs.

        With None for those, no record or worker will compare the problems' behaviour with anything,
        so it is not observed. With `rehearse`, it is first observed in another process: one of the
        run's `own`, if they are given.
        """
        # These are imported here to keep ``import estimand`` quick.
        from estimand.study.execute import planning, rehearsal
        from estimand.study.store.fingerprint import Fingerprinter

        fingerprinter = Fingerprinter(self._folder)
        methods = {name: unwrapped(each) for name, each in self.methods.items()}
        shared: dict[str, Any] = {
            "seed": self.seed,
            "confidence": self.confidence,
            "measures": self.measures,
        }
        determinants = planning.read_code(
            self.problems,
            methods,
            fingerprinter,
            depends=self.depends,
            file=declaration.seen_from(out, self._file),
            **shared,
        )
        if earlier is not None:
            arguments = determinants, self.problems, methods, fingerprinter
            safe = rehearsal.safe_stages(*arguments, own) if rehearse else {}
            determinants = planning.with_behaviour(*arguments, earlier, safe)
        for kernel, values in fingerprinter.outdated.items():
            warn_input(
                f"numba compiled {kernel} with {values:.200}, and it ignores the change since. If "
                "that is not meant, define it again, or pass the value as an argument."
            )
        tasks = planning.make_tasks(
            self.problems, self._pairs(), determinants, folder=fingerprinter.folder, **shared
        )
        plan = Plan(
            title=self.title,
            description=self.description,
            seed=self.seed,
            confidence=self.confidence,
            baseline=self.baseline,
            full=full,
            problems={name: planning.entry(name, each) for name, each in self.problems.items()},
            methods={name: planning.entry(name, each) for name, each in methods.items()},
            references=planning.references(self.problems, self.references),
            reference_errors={
                name: declaration.error_bar(each.at(self.confidence))
                for name, each in self._estimated.items()
            },
            groups=tuple(task.group for task in tasks),
        )
        return planning.Prepared(plan.as_recorded(), tasks, determinants, fingerprinter)

    @property
    def _cells(self) -> int:
        return sum(len(budgets) * repeats for *_, budgets, repeats in self._pairs())

    def __repr__(self) -> str:
        return f"<Study {self.title!r}: {self._cells:,} cells>"


def _at_full_size(settings: dict[str, Any], full: object) -> Study:
    """The study with the changes in `full`, without references to problems that it drops."""
    changes = named("full", full)
    for name in changes:
        checks.one_of("Each key of full", name, settings)
    problems = named("problems", changes.get("problems", settings["problems"]))
    kept = {name: value for name, value in settings["references"].items() if name in problems}
    try:
        return Study(**{**settings, "references": kept, **changes})
    except InvalidInput as error:
        raise InvalidInput(f"At the full size: {error}") from None
