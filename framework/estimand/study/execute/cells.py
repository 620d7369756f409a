"""Computing one cell, in this process or on a worker."""

import time
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from attrs import frozen
from numba.core import event

from estimand.core.result import Estimate, Value
from estimand.methods.estimate import estimate
from estimand.study.execute.reads import Reads
from estimand.study.grid import Method, budget_label, is_function
from estimand.study.sources import explain_error
from estimand.study.store.encoding import decode, encode
from estimand.study.store.plan import Group
from estimand.study.store.rows import Outcome
from estimand.support.errors import AccuracyWarning, InvalidInput, Unsupported
from estimand.support.quiet import ignoring
from estimand.support.seeds import Seed
from estimand.support.workers import default_threads, serial_blas


@frozen(eq=False)
class Task:
    """All that is needed to compute any repeat of a group."""

    group: Group
    problem: Any
    method: Method
    measures: Mapping[str, Callable[[Any, Estimate], object]]
    study_seed: int
    confidence: float
    folder: str = ""  # The study's. Files that a cell reads are recorded by their path from it.

    def seed(self, repeat: int) -> int:
        """The cell's seed, which depends on the study's and on the cell's names alone."""
        group = self.group
        path = (self.study_seed, group.problem, group.method, budget_label(group.budget), repeat)
        return int(Seed(path).words(1)[0]) >> 1  # SQLite's integers are signed.

    def run(self, repeat: int) -> Outcome:
        """Compute a cell. An exception is not raised, but makes the cell skipped or failed."""
        with Reads() as reads:
            outcome = self._outcome(self.seed(repeat))
        if outcome.status != "failed" and (files := reads.files(self.folder)):
            return outcome._replace(extra=encode({**decode(outcome.extra), "files": files}))
        return outcome

    def _outcome(self, seed: int) -> Outcome:
        try:
            with ignoring(AccuracyWarning):  # The row keeps them.
                # numba holds this lock while it compiles or loads a kernel. That time is left out.
                compiling = event.TimingListener()
                with event.install_listener("numba:compiler_lock", compiling):
                    began = time.perf_counter()
                    answer = self._compute(seed)
                    seconds = time.perf_counter() - began
                if compiling.done and compiling.duration < seconds:
                    seconds -= compiling.duration
                if isinstance(answer, Estimate):
                    return self._outcome_of_estimate(answer, seed, seconds)
                return _outcome_of_numbers(answer, seed, seconds)
        except Unsupported as error:
            return Outcome(seed, "skipped", extra=encode({"reason": str(error)}))
        except (Exception, SystemExit) as error:
            return failure(seed, explain_error(error), "".join(traceback.format_exception(error)))

    def _compute(self, seed: int) -> object:
        budget = self.group.budget
        if is_function(self.method):
            with serial_blas():  # As in `estimate`, so that the bits do not depend on the jobs.
                return self.method(self.problem, budget, seed)
        threads = default_threads()
        try:
            return estimate(
                self.problem,
                self.method,  # type: ignore[arg-type]
                n=budget.n,
                atol=budget.atol,
                rtol=budget.rtol,
                confidence=self.confidence,
                seed=seed,
                threads=threads,
                progress=False,
            )
        except (
            InvalidInput
        ) as error:  # Each part was checked, so it is a size limit: skip the cell.
            raise Unsupported(str(error)) from error

    def _outcome_of_estimate(self, result: Estimate, seed: int, seconds: float) -> Outcome:
        details = dict(result.details)
        if result.confidence != self.confidence:
            result = result.at(self.confidence)
        for name, measure in self.measures.items():
            with serial_blas():
                details[name] = measure(self.problem, result)
        # A function may have built the estimate by hand, leaving the count at its default.
        calls = None if not result.calls and is_function(self.method) else int(result.calls)
        extra: dict[str, object] = {
            "details": details or None,
            "calls": calls,
            "converged": result.converged,
            "warnings": result.warnings or None,
            "notes": result.notes or None,
            "names": result.names,
            "chosen": None
            if result.method is None or result.method is self.method
            else repr(result.method),
        }
        kept = {name: value for name, value in extra.items() if value is not None}
        if result.warnings:
            kept["diagnostics"] = sorted(kind.value for kind in result.diagnostics)
        # Most cells have only their calls. Beside a tiny cell, `encode` takes a noticeable time.
        only_calls = len(kept) == 1 and "calls" in kept
        return Outcome(
            seed,
            "ok",
            result.value,
            result.error,
            result.stderr,
            *result.interval,
            int(result.evaluations),
            seconds,
            f'{{"calls": {calls}}}' if only_calls else encode(kept),
        )


def failure(seed: int, reason: str, trace: str = "") -> Outcome:
    """The outcome of a cell that failed."""
    return Outcome(seed, "failed", extra=encode({"reason": reason, "traceback": trace}))


def _outcome_of_numbers(answer: object, seed: int, seconds: float) -> Outcome:
    """The outcome of a function that returned numbers or a dict, rather than an `Estimate`."""
    details: dict[str, Any] = dict(answer) if isinstance(answer, Mapping) else {"value": answer}
    value, error = (
        _numbers(name, details.pop(name)) if name in details else None
        for name in ("value", "error")
    )
    if error is not None and (value is None or np.shape(error) != np.shape(value)):
        raise InvalidInput("A method's 'error' is an error bar, and needs a 'value' of its shape.")
    low, high = (None, None) if error is None else (value - error, value + error)
    count = details.pop("evaluations", None)
    seconds = float(details.pop("seconds", seconds))
    extra: dict[str, object] = {"details": details}
    if _is_count(details.get("calls")):  # It stays a detail too, since it may mean something else.
        extra["calls"] = int(details["calls"])
    return Outcome(
        seed,
        "ok",
        value,
        error,
        None,
        low,
        high,
        None if count is None else int(count),
        seconds,
        encode(extra),
    )


def _is_count(value: object) -> bool:
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        return False
    return bool(0 <= value < np.inf and value == int(value))


def _numbers(name: str, given: object) -> Value:
    array = np.asarray(given)
    if array.dtype.kind not in "biuf" or array.ndim > 1 or array.size == 0:
        raise InvalidInput(
            "A method that is a function must return an Estimate, a number, a flat list of "
            f"numbers or a dict of results; its {name} is {given!r:.80}."
        )
    return float(array) if array.ndim == 0 else array.astype(np.float64)
