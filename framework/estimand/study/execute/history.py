"""Which recorded cells are out of date despite their fingerprint, and why cells are computed."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property

from estimand.study.execute.planning import Prepared
from estimand.study.execute.pools import Cell
from estimand.study.execute.reads import changed_files
from estimand.study.execute.recheck import recheck
from estimand.study.grid import budget_label
from estimand.study.store.determinants import Determinants, listing
from estimand.study.store.encoding import decode
from estimand.study.store.record import Outcomes, Record
from estimand.study.store.rows import Outcome

_MAX_REASONS = 12  # Half a screen.

_Pair = tuple[str, str]


class History:
    """A record's earlier runs, beside the study that is about to run."""

    def __init__(self, record: Record, prepared: Prepared, outcomes: Outcomes) -> None:
        self._record, self._outcomes = record, outcomes
        self._tasks, self._now = prepared.tasks, prepared.determinants
        self._plan, self._fingerprinter = prepared.plan, prepared.fingerprinter
        self._folder = prepared.fingerprinter.folder

    @cached_property
    def _earlier(self) -> dict[int, Determinants]:
        return self._record.determinants()

    def outdated(self) -> dict[_Pair, str]:
        """The pairs whose recorded cells must be set aside, each with the reason.

        A whole pair goes, since its first cell may have read a file for all the others.
        """
        changed = {pair: changed_files(read, self._folder) for pair, read in self._files().items()}
        found = {pair: f"they read {listing(n)}, which changed" for pair, n in changed.items() if n}
        last = self._earlier.get(self._record.last_run())
        read_first = [
            item for each in (last.subjects if last else ()) for item in each.files.items()
        ]
        files = {*changed_files(read_first, self._folder), *itertools.chain(*changed.values())}
        suspects = self._suspects(sorted(files))
        if files or suspects:
            self._fingerprinter.empty_caches()
        for (pair, cause), (task, repeat) in suspects.items():
            recorded = self._outcomes[task.group.fingerprint, repeat]
            if pair not in found and recheck(task, repeat, recorded):
                found[pair] = f"their numbers changed with {cause}"
        return found

    def _files(self) -> dict[_Pair, list[tuple[str, str]]]:
        """The name and the digest of each file that a pair's recorded cells read."""
        pairs = {g.fingerprint: (g.problem, g.method) for g in self._plan.groups}
        files: dict[_Pair, set[tuple[str, str]]] = {}
        for (fingerprint, _), outcome in self._outcomes.items():
            if '"files": {' in outcome[-1]:
                read = decode(outcome[-1]).get("files", {})
                files.setdefault(pairs[fingerprint], set()).update(read.items())
        return {pair: sorted(read) for pair, read in files.items()}

    def _suspects(self, files: list[str]) -> dict[tuple[_Pair, str], Cell]:
        """The quickest recorded cell of each pair that a change may or may not affect.

        An environment variable that the code names may affect no number. A file that another cell
        read may have reached this one through a variable that they share.
        """
        runs = (self._now, *self._earlier.values())
        if not files and not any(each.variables for run in runs for each in run.subjects):
            return {}

        @cache
        def cause(pair: _Pair, run: int) -> str:
            names = self._now.variables_changed_since(self._earlier[run], *pair)
            return listing([*(f"the environment variable {name}" for name in names), *files])

        tasks = {task.group.fingerprint: task for task in self._tasks}
        computed_by = self._record.runs_of_cells(self._plan)
        outcomes = {cell: Outcome(*fields) for cell, fields in self._outcomes.items()}
        quickest: dict[tuple[_Pair, str], Cell] = {}
        for cell in sorted(outcomes, key=lambda cell: outcomes[cell].seconds):
            task = tasks[cell[0]]
            pair = task.group.problem, task.group.method
            if outcomes[cell].status == "ok" and (text := cause(pair, computed_by[cell])):
                quickest.setdefault((pair, text), (task, cell[1]))
        return quickest

    def reasons(self, pending: Sequence[Cell], set_aside: Mapping[_Pair, str]) -> Iterator[str]:
        """A sentence for each reason, with the number of cells that it accounts for."""
        last_computed = self._record.last_computed()
        changes: dict[tuple[_Pair, int], str] = {}
        counts = Counter[str]()
        for task, repeat in pending:
            group = task.group
            pair = group.problem, group.method
            if (run := last_computed(*pair, budget_label(group.budget), repeat)) is None:
                counts[""] += 1
            elif pair in set_aside:
                counts[set_aside[pair]] += 1
            elif (group.fingerprint, repeat) in self._outcomes:
                counts["the last attempt failed"] += 1
            else:
                if (pair, run) not in changes:
                    found = self._now.changes_since(self._earlier.get(run), *pair)
                    changes[pair, run] = ", and ".join(found) or "an earlier run set them aside"
                counts[changes[pair, run]] += 1
        for reason, count in counts.most_common(_MAX_REASONS):
            cells = f"Computing {count:,} cell{'s' * (count > 1)}"
            yield f"{cells} again: {reason}." if reason else f"{cells} for the first time."
        if len(counts) > _MAX_REASONS:
            yield f"... and others, for {len(counts) - _MAX_REASONS:,} more reasons."
