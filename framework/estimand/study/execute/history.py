"""Which recorded cells are out of date despite their fingerprint, and why cells are computed."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property, partial
from pathlib import Path

from estimand.study.execute.cells import Task
from estimand.study.execute.planning import Prepared
from estimand.study.execute.pools import Cell
from estimand.study.execute.reads import changed_files, state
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

    @cached_property
    def _last_checked(self) -> dict[str, int]:
        """By fingerprint, the last run that computed those cells or found them up to date."""
        recorded = {fingerprint for fingerprint, _ in self._outcomes}
        return self._record.last_planned(self._plan, recorded)

    @cached_property
    def _watched_by_run(self) -> dict[int, dict[str, str]]:
        return {
            run: {**self._earlier[run].watched, **self._record.files_read(run)}
            for run in set(self._last_checked.values())
        }

    @cached_property
    def watched(self) -> dict[str, str]:
        """The present state of each file that a problem or a recorded cell may have read.

        That includes those of other cells, even of ones that the study no longer has: a file may
        have been read once for all, into a variable that they share.
        """
        known = [*self._watched_by_run.values(), *(each.files for each in self._now.subjects)]
        earlier = {name: then for each in known for name, then in each.items()}
        return {name: state(Path(self._folder, name), earlier[name]) for name in sorted(earlier)}

    def outdated(self, compute: Callable[[Task, int], Outcome]) -> dict[_Pair, str]:
        """The pairs whose recorded cells must be set aside, each with the reason.

        A whole pair goes, since its first cell may have read a file for all the others. `compute`
        is given the trial cells.
        """
        changed = {pair: changed_files(read, self._folder) for pair, read in self._files().items()}
        found = {pair: f"they read {listing(n)}, which changed" for pair, n in changed.items() if n}
        suspects = self._suspects()
        if found or suspects:
            self._fingerprinter.empty_caches()
        for (pair, cause), (task, repeat) in suspects.items():
            recorded = self._outcomes[task.group.fingerprint, repeat]
            if pair not in found and recheck(partial(compute, task, repeat), recorded):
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

    def _suspects(self) -> dict[tuple[_Pair, str], Cell]:
        """The quickest recorded cell of each pair that a change may or may not affect.

        The change is to a watched file, or to an environment variable that the pair's code names.
        """
        files = {
            run: [name for name, then in watched.items() if self.watched[name] != then]
            for run, watched in self._watched_by_run.items()
        }

        @cache
        def cause(pair: _Pair, run: int) -> str:
            names = self._now.variables_changed_since(self._earlier[run], *pair)
            return listing([*(f"the environment variable {name}" for name in names), *files[run]])

        suspects: dict[str, tuple[Task, tuple[_Pair, str]]] = {}
        for task in self._tasks:
            group = task.group
            pair, run = (group.problem, group.method), self._last_checked.get(group.fingerprint)
            if run and (text := cause(pair, run)):
                suspects[group.fingerprint] = task, (pair, text)
        outcomes = {
            cell: Outcome(*of) for cell, of in self._outcomes.items() if cell[0] in suspects
        }
        finished = [cell for cell, each in outcomes.items() if each.status != "failed"]
        quickest: dict[tuple[_Pair, str], Cell] = {}
        # A skipped cell has no numbers to compare, so it stands for its pair only if all are so.
        for fingerprint, repeat in sorted(
            finished, key=lambda cell: (outcomes[cell].status != "ok", outcomes[cell].seconds)
        ):
            task, key = suspects[fingerprint]
            quickest.setdefault(key, (task, repeat))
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
