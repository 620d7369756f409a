"""Selecting a study's rows, and splitting them."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

from attrs import Factory, evolve, field, frozen

from estimand.core.budget import Budget
from estimand.core.diagnostics import Diagnostic
from estimand.study.analysis import caveats
from estimand.study.analysis.caveats import quoted
from estimand.study.grid import as_budget, budget_label, listed
from estimand.study.store.plan import Plan
from estimand.study.store.rows import (
    COLUMNS,
    OPTIONAL_COLUMNS,
    OptionalColumns,
    Row,
    group_by,
    read,
)
from estimand.study.text import joined
from estimand.support import checks
from estimand.support.errors import InvalidInput

_OUTCOMES = {"diagnostics", "converged", "covered"}  # The columns that say how a cell went.


@frozen(eq=False, repr=False)
class RowSet:
    """The part of `Results` that selects rows."""

    rows: tuple[Row, ...]
    _plan: Plan = field(alias="plan")
    _optional: OptionalColumns = field(
        default=Factory(lambda self: OptionalColumns(self.rows), takes_self=True),
        alias="optional",
        kw_only=True,
    )
    _all_rows: tuple[Row, ...] = field(
        default=Factory(lambda self: self.rows, takes_self=True), alias="all_rows", kw_only=True
    )
    # Whether the selection is empty because no such cell gave a result.
    _void: bool = field(default=False, alias="void", kw_only=True)

    @property
    def problems(self) -> list[str]:
        """The names of the problems in these rows."""
        return list(dict.fromkeys(row.problem for row in self.rows))

    @property
    def methods(self) -> list[str]:
        """The names of the methods in these rows."""
        return list(dict.fromkeys(row.method for row in self.rows))

    @property
    def budgets(self) -> list[Budget]:
        """The budgets in these rows."""
        return list(dict.fromkeys(row.budget for row in self.rows))

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def select(
        self, problem: Any = None, method: Any = None, budget: Any = None, **others: Any
    ) -> Self:
        """Keep the rows that match. Each argument is one value, or a list of values to accept.

        Parameters
        ----------
        problem, method : str or list of str, optional
            The names to keep. By default all.
        budget : int, Budget or a list of them, optional
            The budgets to keep. By default all.
        **others
            The values to keep of any other column, such as ``repeat`` or ``status``, or of a swept
            parameter. ``diagnostics`` keeps the rows that have a warning of any of the given kinds.
            ``output`` takes names of outputs: it keeps the rows that have those outputs, and drops
            their other outputs.

        Returns
        -------
        Results
            The matching rows, skipped and failed ones included.

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"size": lambda problem, budget, seed: budget.n}
        >>> results = es.Study("Sizes", {"p": None}, methods, budgets=[1, 2, 6]).run()
        >>> [row.value for row in results.select("p", budget=[1, 6], status="ok")]
        [1.0, 6.0]
        """
        rows: Iterable[Row] = self.rows
        for name, given in {"problem": problem, "method": method, "budget": budget}.items():
            if given is not None:
                wanted = self._on_axis(name, listed(name, given))
                rows = [row for row in rows if getattr(row, name) in wanted]
        for name, given in others.items():
            if self._is_output(name):
                rows = self._with_outputs(rows, given if isinstance(given, list) else [given])
                continue
            self._check_key("What to select by", name)
            values = listed(name, given)
            if name == "diagnostics" and self._is_optional(name):
                kinds = _checked_diagnostics(values)
                rows = [row for row in rows if row.diagnostics & kinds]
            else:
                rows = [row for row in rows if self._value(row, name) in values]
        # That no cell failed or warned is a finding. That none was run is a want of data.
        asks_for_trouble = _OUTCOMES & others.keys() or (
            "status" in others and listed("status", others["status"]) != ["ok"]
        )
        kept = tuple(rows)
        void = self._void if not self.rows else not (kept or asks_for_trouble)
        return evolve(self, rows=kept, void=void)

    def _is_output(self, name: str) -> bool:
        """Whether this means the outputs: a study may have a swept parameter of that name."""
        return name == "output" and name not in self._parameters()

    def _with_outputs(self, rows: Iterable[Row], outputs: list[Any]) -> list[Row]:
        """The rows that have these outputs, cut down to them, and those that gave no result."""
        known = list(dict.fromkeys(each for row in self._all_rows for each in row._outputs))
        if unknown := [each for each in outputs if known and each not in known]:
            raise InvalidInput(f"There is no output {unknown[0]!r}; the outputs are {known}.")
        return [
            row._narrowed(outputs) if row.status == "ok" else row
            for row in rows
            if row.status != "ok" or set(outputs) <= set(row._outputs)
        ]

    def _is_optional(self, name: str) -> bool:
        """Whether this is an optional column whose name the study has not taken for itself."""
        return name in OPTIONAL_COLUMNS and name in self._optional.names

    def _value(self, row: Row, name: str) -> Any:
        return getattr(row, name) if self._is_optional(name) else read(row, name)

    def _key(self, row: Row, name: str) -> Any:
        return row._outputs[0] if self._is_output(name) else self._value(row, name)

    def _check_key(self, what: str, name: str) -> None:
        """Raise unless rows can be selected and split by this name."""
        known = (*COLUMNS, *self._parameters())
        if name not in known:
            checks.one_of(what, name, (*known, *self._optional.names))

    def _parameters(self) -> list[str]:
        """The names of all the study's swept parameters."""
        entries = (*self._plan.problems.values(), *self._plan.methods.values())
        return list(dict.fromkeys(name for entry in entries for name in entry.parameters))

    def _on_axis(self, axis: str, values: list[Any]) -> set[Any]:
        """The problems, methods or budgets that these values stand for. An unknown one raises."""
        if axis != "budget":
            known = self._plan.problems if axis == "problem" else self._plan.methods
            return {checks.one_of(axis, str(value), known) for value in values}
        budgets = {budget_label(group.budget): group.budget for group in self._plan.groups}
        labels = (v if isinstance(v, str) else budget_label(as_budget(v)) for v in values)
        return {budgets[checks.one_of(axis, label, budgets)] for label in labels}

    def by(self, *names: str) -> dict[Any, Self]:
        """Split the rows by the values of columns or swept parameters.

        Parameters
        ----------
        *names : str
            The columns or swept parameters to split by, or ``"output"``.

        Returns
        -------
        dict
            The `Results` of each group, keyed by the group's value. With several names, the keys
            are tuples. A group whose cells were all skipped is left out, unless one of the names is
            ``"status"`` or there is no other group.

        Examples
        --------
        >>> import estimand as es
        >>> methods = {"size": lambda problem, budget, seed: budget.n}
        >>> results = es.Study("Sizes", {"p": None}, methods, budgets=[1, 2, 6]).run()
        >>> {n: part.mean("value") for n, part in results.by("n").items()}
        {1: 1.0, 2: 2.0, 6: 6.0}
        """
        rows = self.rows
        for name in names:
            if self._is_output(name):
                outputs = dict.fromkeys(each for row in rows for each in row._outputs)
                rows = tuple(
                    row._narrowed([each])
                    for each in outputs
                    for row in rows
                    if each in row._outputs
                )
            else:
                self._check_key("What to split by", name)
        parts = group_by(rows, *names, read=self._key)
        skipped = [key for key, rows in parts.items() if all(r.status == "skipped" for r in rows)]
        if "status" not in names and len(skipped) < len(parts):
            for key in skipped:
                _note_skipped(parts.pop(key))
        caveats.current().empty |= self._void
        return {key: evolve(self, rows=tuple(rows)) for key, rows in parts.items()}


def _note_skipped(rows: list[Row]) -> None:
    for (problem, method), part in group_by(rows, "problem", "method").items():
        pair = quoted([method]), " on ", quoted([problem])
        caveats.add(joined("Leaves out skipped cells of ", *pair, f": {part[0].reason}"))


def _checked_diagnostics(values: list[Any]) -> set[Diagnostic]:
    for value in values:
        if not isinstance(value, Diagnostic):
            raise InvalidInput(
                "diagnostics must be a Diagnostic or a list of them, such as "
                f"es.Diagnostic.FEW_POINTS; got {value!r:.80}."
            )
    return set(values)
