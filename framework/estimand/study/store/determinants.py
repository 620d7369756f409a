"""What a run's fingerprints were made of, so that a later run can say what has changed."""

from collections.abc import Iterable, Mapping
from typing import Any

from attrs import Factory, asdict, frozen

from estimand.study.store.behaviour import Behaviour
from estimand.study.store.digests import digest
from estimand.study.store.encoding import decode, encode

_MAX_LISTED = 4  # Names of what changed, in one line.
_SHORT = 4  # Bytes of a part's digest. It only explains a change, and never decides one.


@frozen(eq=False)
class Subject:
    """A problem or a method, as far as it determines its cells.

    Attributes
    ----------
    code : str
        The digest of its settings and its code.
    parts : dict
        By name, short digests of the functions, variables and packages behind `code`.
    variables : dict
        Short digests of the environment variables that its code names. They are no part of the
        fingerprint, since many affect no number.
    behaviours : list of Behaviour
        One for each problem that it is or holds.
    files : dict
        The digests of the files that those problems read when they were evaluated.
    """

    code: str
    parts: Mapping[str, str]
    variables: Mapping[str, str]
    behaviours: list[Behaviour] = Factory(list)
    files: Mapping[str, str] = Factory(dict)

    @property
    def fingerprint(self) -> bytes:
        """The digest of both its code and its behaviour."""
        return digest(self.code, encode([self.files, *(each.stages for each in self.behaviours)]))

    def behaves_like(self, other: "Subject") -> bool:
        """Whether the values at the fixed points agree."""
        ours, theirs = self.behaviours, other.behaviours
        return len(ours) == len(theirs) and all(map(Behaviour.agrees_with, ours, theirs))

    def change_since(self, earlier: "Subject") -> str:
        """What has changed, or an empty text."""
        if self.code != earlier.code:
            return listing(changed(earlier.parts, self.parts)) or "its settings or captured values"
        if names := [n for n, each in self.files.items() if earlier.files.get(n, each) != each]:
            return f"the file {listing(names)}"
        if not self.behaves_like(earlier):
            return "its values at fixed points, though not its code"
        return ""


def shortened(parts: Mapping[str, bytes]) -> dict[str, str]:
    """Digests in the form that `Subject.parts` keeps."""
    return {name: each[:_SHORT].hex() for name, each in parts.items()}


def changed(earlier: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """The names whose digests differ, or else those that came or went."""
    differing = [name for name in now if earlier.get(name, now[name]) != now[name]]
    return differing or sorted(earlier.keys() ^ now.keys())


def listing(names: Iterable[str]) -> str:
    """Some names in a line."""
    every = list(names)
    more = f" and {len(every) - _MAX_LISTED} more" if len(every) > _MAX_LISTED else ""
    return ", ".join(every[:_MAX_LISTED]) + more


@frozen(eq=False)
class Determinants:
    """All that the fingerprints of one run cover.

    Attributes
    ----------
    shared : dict
        By name, what every cell depends on: the seed, the versions and so on.
    files : dict
        The digest of each file in ``depends``, by its path from the study's folder.
    problems, methods : dict
        From names to their `Subject`.
    file : str or None
        The study's file, relative to the record's folder where that is possible.
    watched : dict
        The state, as the run began, of each file or folder that its problems and its recorded cells
        may have read. It is no part of the fingerprints.
    """

    shared: Mapping[str, str]
    files: Mapping[str, str]
    problems: Mapping[str, Subject]
    methods: Mapping[str, Subject]
    file: str | None
    watched: Mapping[str, str] = Factory(dict)

    @property
    def _common(self) -> dict[str, str]:
        return {**self.shared, **{f"the file {name}": each for name, each in self.files.items()}}

    def fingerprints(self, pairs: Iterable[tuple[str, str]]) -> list[str]:
        """The fingerprint of each pair of a problem and a method."""
        shared = digest(*(text for item in sorted(self._common.items()) for text in item))
        problems = {name: each.fingerprint for name, each in self.problems.items()}
        methods = {name: each.fingerprint for name, each in self.methods.items()}
        return [digest(shared, problems[p], methods[m], p, m).hex() for p, m in pairs]

    def changes_since(self, earlier: "Determinants | None", problem: str, method: str) -> list[str]:
        """A clause for each change that affects a problem with a method."""
        if earlier is None:
            return ["an earlier release of Estimand computed them"]
        if names := changed(earlier._common, self._common):
            return [f"{listing(names)} changed"]
        subjects = (
            ("problem", problem, self.problems, earlier.problems),
            ("method", method, self.methods, earlier.methods),
        )
        return [
            f"the {kind} {name!r} changed ({change})"
            for kind, name, now, then in subjects
            if name in now and name in then and (change := now[name].change_since(then[name]))
        ]

    @property
    def subjects(self) -> list[Subject]:
        """The problems and the methods."""
        return [*self.problems.values(), *self.methods.values()]

    def variables_changed_since(
        self, earlier: "Determinants", problem: str, method: str
    ) -> tuple[str, ...]:
        """The environment variables that a problem or a method names, and that have changed."""
        if problem not in earlier.problems or method not in earlier.methods:
            return ()
        now, then = (
            {*run.problems[problem].variables.items(), *run.methods[method].variables.items()}
            for run in (self, earlier)
        )
        return tuple(sorted({name for name, _ in now ^ then}))

    def to_json(self) -> str:
        """As JSON, which holds every value exactly."""
        return encode(asdict(self, recurse=False))

    @classmethod
    def from_json(cls, text: str) -> "Determinants":
        """Read what `to_json` wrote."""

        def subject(behaviours: Any, **rest: Any) -> Subject:
            return Subject(**rest, behaviours=[Behaviour(**each) for each in behaviours])

        fields = decode(text)
        for axis in ("problems", "methods"):
            fields[axis] = {name: subject(**each) for name, each in fields[axis].items()}
        return cls(**fields)
