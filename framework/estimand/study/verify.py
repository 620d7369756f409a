"""Checking a record against its study's code, by computing some of its cells again."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from attrs import frozen

from estimand.study.execute.cells import Task
from estimand.study.execute.progress import progress_bar
from estimand.study.execute.recheck import recheck
from estimand.study.grid import budget_label, unwrapped
from estimand.study.report.tables import shown
from estimand.study.selection import Selected, select
from estimand.study.store.determinants import Determinants
from estimand.study.store.plan import Group, Plan
from estimand.study.store.record import Outcomes, Record
from estimand.study.store.rows import Outcome
from estimand.study.study import VERIFYING, Study
from estimand.support.display.text import one_line
from estimand.support.errors import InvalidInput

_DIGITS = 12  # More than the comparison allows for rounding, so a difference always shows.
_MAX_SHOWN = 4  # Quantities of one cell. The columns come first, and details tend to follow them.


@frozen
class Verification:
    """Whether the cells that were computed again agree with the record, and what to print."""

    passed: bool
    lines: tuple[str, ...]


def _sample(plan: Plan, outcomes: Outcomes, size: int | None, seed: int) -> list[tuple[Group, int]]:
    """Cells drawn at random, from each pair of a problem and a method in turn."""
    generator = np.random.default_rng(seed)
    pairs: dict[tuple[str, str], list[tuple[Group, int]]] = {}
    for group in plan.groups:
        for repeat in range(group.repeats):
            outcome = outcomes.get((group.fingerprint, repeat))
            if outcome and Outcome(*outcome).status != "failed":
                pairs.setdefault((group.problem, group.method), []).append((group, repeat))

    def shuffled(items: list[Any]) -> list[Any]:
        return [items[k] for k in generator.permutation(len(items))]

    turns = itertools.zip_longest(*shuffled([shuffled(cells) for cells in pairs.values()]))
    return list(itertools.islice(filter(None, itertools.chain.from_iterable(turns)), size))


def _at_size(study: Study, plan: Plan) -> Study:
    return study.full if plan.full and study.full else study


def _find(folder: Path, plan: Plan, known: Determinants | None, given: str | None) -> Selected:
    """The study behind a record: in the given file, or in the one that the record names."""
    if given is None:
        path = (folder / known.file).resolve() if known and known.file else None
        if path is None or not path.is_file():
            why = "does not name its study's file" if path is None else f"came from {path}"
            raise InvalidInput(
                f"The record in {folder} {why}{'' if path is None else ', which is not there'}. "
                f"Give the file: estimand verify {folder} STUDY."
            )
        given = str(path)
    token = VERIFYING.set(True)
    try:
        found = select([given], None)
    finally:
        VERIFYING.reset(token)

    def likeness(each: Selected) -> tuple[bool, ...]:
        study = _at_size(each.study, plan)
        names = [*study.problems, *study.methods] == [*plan.problems, *plan.methods]
        return study.title == plan.title, names, each.folder.name == folder.resolve().name

    best = max(map(likeness, found))
    if len(matches := [each for each in found if likeness(each) == best]) > 1:
        raise InvalidInput(
            f"Several studies in {given} could be that of {folder}. Name one, as FILE::NAME."
        )
    return matches[0]


def _differences(study: Study, plan: Plan, group: Group, repeat: int, recorded: Any) -> list[str]:
    if group.problem not in study.problems or group.method not in study.methods:
        return ["the study no longer has this problem or this method"]
    problem, method = study.problems[group.problem], unwrapped(study.methods[group.method])
    task = Task(group, problem, method, study.measures, plan.seed, plan.confidence)
    found = itertools.islice(recheck(partial(task.run, repeat), recorded).items(), _MAX_SHOWN)
    return [
        f"{name}: recorded {shown(then, _DIGITS)}, now {shown(now, _DIGITS)}"
        for name, (then, now) in found
    ]


def _causes(now: Determinants, known: Determinants | None, groups: list[Group]) -> Iterator[str]:
    pairs = dict.fromkeys((group.problem, group.method) for group in groups)
    changes = [change for pair in pairs for change in now.changes_since(known, *pair)]
    changes += [
        f"two calls of the problem {name!r} at the same points give different values, so no seed "
        "can repeat its cells"
        for name, _ in pairs
        for run in (now, known)
        if run and name in run.problems and any(b.varying for b in run.problems[name].behaviours)
    ]
    return (f"A possible cause: {change}." for change in dict.fromkeys(changes))


def verify(
    folder: Path, study: str | None, *, run: int | None, cells: int | None, seed: int
) -> Verification:
    """Compute `cells` of a run's cells again, or all for None. The record is only read."""
    with Record.for_reading(folder) as record:
        run = record.run_number(run)
        plan, known = record.read(run)[0], record.determinants().get(run)
        outcomes = record.outcomes(run, plan)
    chosen = _sample(plan, outcomes, cells, seed)
    found = _find(folder, plan, known, study)
    declared = _at_size(found.study, plan)
    lines, differing = [f"{plan.title}: run {run} in {folder}, against {found.file.path}"], []
    with (
        found.file.imports(),
        progress_bar(one_line(plan.title), len(chosen), len(chosen), None) as advance,
    ):
        now = declared._prepare(plan.full, [known] if known else []).determinants
        for group, repeat in chosen:
            recorded = outcomes[group.fingerprint, repeat]
            if texts := _differences(declared, plan, group, repeat, recorded):
                differing.append(group)
                cell = f"{group.method!r} on {group.problem!r}, budget {budget_label(group.budget)}"
                lines += [f"DIFFERS {cell}, repeat {repeat}", *(f"        {t}" for t in texts)]
            advance()
    lines += _causes(now, known, differing)
    lines.append(
        f"{len(chosen) - len(differing):,} of {len(chosen):,} cells agree with the record, out of "
        f"the study's {plan.cells:,}."
        if chosen
        else "The run has no finished cell, so nothing was verified."
    )
    return Verification(bool(chosen) and not differing, tuple(map(one_line, lines)))
