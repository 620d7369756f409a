"""A study as plain data: all that is needed to read its record without the study's file."""

from collections.abc import Mapping
from functools import cached_property
from json import dumps
from typing import Any

from attrs import Factory, asdict, evolve, filters, frozen

from estimand.core.budget import Budget
from estimand.core.result import Value
from estimand.study.store.encoding import decode, encode
from estimand.support.labels import Labelled


def _stored(tolerance: Any) -> Any:
    """A number or None as it is, and tolerances by name as text."""
    if isinstance(tolerance, Labelled):
        return encode(dict(zip(tolerance.labels, tolerance, strict=True)))
    return tolerance


def _restored(tolerance: Any) -> Any:
    return decode(tolerance) if isinstance(tolerance, str) else tolerance


@frozen
class Group:
    """The repeats of one problem, method and budget. The record files them by `fingerprint`."""

    problem: str
    method: str
    budget: Budget
    repeats: int
    fingerprint: str


@frozen
class Entry:
    """A problem or a method: its repr, and the parameters that a sweep gave it."""

    settings: str
    parameters: Mapping[str, Any]


@frozen(kw_only=True)
class Plan:
    """What one run of a study set out to do."""

    title: str
    description: str
    seed: int
    confidence: float
    baseline: str
    full: bool
    problems: Mapping[str, Entry]
    methods: Mapping[str, Entry]
    references: Mapping[str, Value]
    groups: tuple[Group, ...]
    # The error bars of the references that were estimated. Format 1 has none.
    reference_errors: Mapping[str, Value] = Factory(dict)

    @property
    def cells(self) -> int:
        """How many cells there are."""
        return sum(group.repeats for group in self.groups)

    @cached_property
    def json(self) -> str:
        """The plan as JSON. Groups may be many, so each is a list rather than a mapping."""
        groups = [
            (
                g.problem,
                g.method,
                (g.budget.n, _stored(g.budget.atol), _stored(g.budget.rtol)),
                g.repeats,
                g.fingerprint,
            )
            for g in self.groups
        ]
        rest = asdict(self, recurse=False, filter=filters.exclude("groups"))
        return f"[{encode(rest)}, {dumps(groups)}]"

    def as_recorded(self) -> "Plan":
        """The plan as a reader of the record will get it, with tuples as lists and so on."""
        return evolve(Plan.from_json(evolve(self, groups=()).json), groups=self.groups)

    @classmethod
    def from_json(cls, text: str) -> "Plan":
        """Read what `json` holds."""
        fields, lines = decode(text)
        for axis in ("problems", "methods"):
            fields[axis] = {name: Entry(**entry) for name, entry in fields[axis].items()}
        # The entries' names may be `Math`, which the lines do not record.
        problems, methods = ({name: name for name in fields[a]} for a in ("problems", "methods"))
        groups = (
            Group(
                problems[problem],
                methods[method],
                Budget(n, atol=_restored(atol), rtol=_restored(rtol)),
                repeats,
                fingerprint,
            )
            for problem, method, (n, atol, rtol), repeats, fingerprint in lines
        )
        return cls(**fields, groups=tuple(groups))
