"""The joint law of a problem's inputs, as a map from noise."""

import contextlib
import reprlib
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from attrs import field, frozen

from estimand.core.noise import MAX_DIM, Noise
from estimand.kernels.jit import Array, paths_last
from estimand.problems.distributions.continuous import Affine, Continuous, NormalScore
from estimand.problems.distributions.discrete import Discrete
from estimand.problems.distributions.elliptical import Elliptical, is_elliptical
from estimand.problems.distributions.scipy_laws import (
    LAW_ERRORS,
    Standard,
    call,
    describe,
    is_discrete,
    quietly,
)
from estimand.sampling.guards.remote import remote_mass
from estimand.support import labels
from estimand.support.errors import InvalidInput
from estimand.support.input_warnings import warn_input

Univariate = Affine | Continuous | Discrete | NormalScore


def _identity(law: Any) -> object:
    """Equal for equal laws. One that holds data of its own, like a histogram, is only itself."""
    from scipy import stats

    family = getattr(law, "dist", None)
    standard = family is not None and type(family) is type(getattr(stats, family.name, None))
    return describe(law) if standard or is_elliptical(law) else id(law)


def _frozen(place: str, law: Any) -> Any:
    """A law with its parameters, or `InvalidInput` for anything that cannot be made from noise."""
    if hasattr(law, "freeze") and hasattr(law, "ppf") and not isinstance(law, type):
        if law.numargs:
            raise InvalidInput(
                f"{place} needs its parameters: call stats.{law.name}({law.shapes})."
            )
        return law.freeze()
    if is_elliptical(law) or (
        (hasattr(law, "ppf") or hasattr(law, "icdf")) and not isinstance(law, type)
    ):
        return law
    if type(law).__module__ in ("scipy.stats._multivariate", "scipy.stats._kde"):
        name = type(law).__name__.removesuffix("_frozen").removesuffix("_gen")
        raise InvalidInput(
            f"{place} is stats.{name}. The joint laws that can be used are "
            "stats.multivariate_normal(mean, cov) and stats.multivariate_t(loc, shape, df). Build "
            "any other inside f from independent inputs: a Dirichlet law is gammas over their sum."
        )
    raise InvalidInput(
        f"{place} must be a frozen scipy.stats law, such as stats.norm(0, 1); got {law!r}."
    )


def _is_one_variable(law: Any) -> bool:
    """Whether a univariate law's parameters are valid, and are those of one variable."""
    with quietly():
        # SciPy's search for a median may fail, and on a heavy discrete tail exhausts memory.
        if not is_discrete(law):
            with contextlib.suppress(*LAW_ERRORS):
                median = call(law, "ppf", 0.5)
                return median.ndim == 0 and bool(np.isfinite(median))
        low, high = law.support()
        if np.ndim(low) or not (low < np.inf and high > -np.inf):
            return False
        return all(np.isfinite(shape).all() for shape in Standard.of(law).shapes or ())


def _part(place: str, law: Any) -> Univariate | Elliptical:
    from scipy import stats

    if is_elliptical(law):
        return Elliptical.of(place, law)
    if not _is_one_variable(law):
        raise InvalidInput(
            f"{place} is {describe(law)}, whose parameters are not valid for one variable. "
            "Give one law with finite, scalar parameters for each input."
        )
    family = getattr(law, "dist", None)
    if isinstance(family, type(stats.norm)):
        return Affine(float(law.mean()), float(law.std()), normal=True)
    if isinstance(law, stats.Normal):
        return Affine(float(law.mean()), float(law.standard_deviation()), normal=True)
    if isinstance(family, type(stats.uniform)) or isinstance(law, stats.Uniform):
        low, high = law.support()
        return Affine(float(low), float(high - low))
    return Discrete.of(law) if is_discrete(law) else Continuous.of(law)


def warn_if_renumbered(name: str, entries: object) -> None:
    """Warn if the entries, one for each input, are labelled 0, 1, 2, ... in another order."""
    found = labels.row_labels_of(entries)
    if found and not labels.are_positions(found) and set(found) == set(range(len(found))):
        warn_input(
            f"{name} is labelled {reprlib.repr(list(found))}, but is read in the order given: its "
            "first entry is for x[:, 0]. Sort it by label if the labels number the inputs."
        )


def _listed(laws: Any) -> list[Any]:
    warn_if_renumbered("laws", laws)
    if isinstance(laws, Mapping):
        return list(laws.values())
    return list(laws) if hasattr(laws, "__iter__") and not isinstance(laws, str) else [laws]


@frozen(repr=False)
class Laws:
    """The joint law of a problem's inputs: independent laws, each of one input or of several."""

    given: tuple[Any, ...] = field(eq=False)
    _identities: tuple[object, ...]
    _parts: tuple[Univariate | Elliptical, ...] = field(eq=False)

    @classmethod
    def of(cls, laws: Any) -> "Laws":
        """Check what a user passed as `laws`."""
        if isinstance(laws, Laws):
            return laws
        listed = _listed(laws)
        if not 1 <= len(listed) <= MAX_DIM:
            raise InvalidInput(f"laws must hold from 1 to {MAX_DIM:,} laws; got {len(listed):,}.")
        known: dict[int, tuple[Any, object, Univariate | Elliptical]] = {}
        parts: dict[object, Univariate | Elliptical] = {}  # Equal laws share their tables.
        for position, law in enumerate(listed):
            if id(law) not in known:
                place = "laws" if law is laws else f"laws[{position}]"
                identity = _identity(fixed := _frozen(place, law))
                if identity not in parts:
                    parts[identity] = _part(place, fixed)
                known[id(law)] = fixed, identity, parts[identity]
        return cls(*zip(*(known[id(law)] for law in listed), strict=True))

    @cached_property
    def marginals(self) -> tuple[Univariate, ...] | None:
        """The law of each input; None if some depend on each other."""
        marginals = tuple(part for part in self._parts if not isinstance(part, Elliptical))
        return marginals if len(marginals) == len(self._parts) else None

    @cached_property
    def remote_mass(self) -> float:
        """The least probability that some law puts far from the rest of its own; else 1."""
        parts = {id(part): part for part in self._parts if isinstance(part, Continuous | Discrete)}
        return min((remote_mass(part.from_noise) for part in parts.values()), default=1.0)

    def for_gauss_rules(self) -> "Laws":
        """The same law, with each thin-ended input made from normal noise."""
        parts = tuple(
            part.for_gauss_rules if isinstance(part, Continuous) else part for part in self._parts
        )
        return self._with_parts(parts, "thin ends")

    @cached_property
    def on_normal_noise(self) -> "Laws":
        """The same law, with every continuous input made from normal noise."""
        parts = []
        for law, part in zip(self.given, self._parts, strict=True):
            if isinstance(part, Affine) and not part.normal:
                part = Continuous.of(law)
            parts.append(part.on_normal_noise if isinstance(part, Continuous) else part)
        return self._with_parts(tuple(parts), "all")

    def _with_parts(self, parts: tuple[Univariate | Elliptical, ...], restated: str) -> "Laws":
        if not any(isinstance(part, NormalScore) for part in parts):
            return self
        return Laws(self.given, (*self._identities, restated), parts)

    @cached_property
    def size(self) -> int:
        """The number of inputs."""
        return sum(part.centre.size if isinstance(part, Elliptical) else 1 for part in self._parts)

    @cached_property
    def noise(self) -> Noise:
        """The noise that the inputs are made from."""
        normal: list[bool] = []
        for part in self._parts:
            normal += [True] * part.dim if isinstance(part, Elliptical) else [part.normal]
        return Noise(tuple(normal))

    def _places(self) -> Iterator[tuple[Univariate | Elliptical, int, int]]:
        """Each part with the positions of its first input and its first coordinate of the noise."""
        column = coordinate = 0
        for part in self._parts:
            yield part, column, coordinate
            size, dim = (part.centre.size, part.dim) if isinstance(part, Elliptical) else (1, 1)
            column, coordinate = column + size, coordinate + dim

    def from_noise(self, noise: Array) -> Array:
        """Map noise, shape (n, dim), to inputs, shape (n, size)."""
        rows = paths_last(noise)
        if len(self._parts) == 1 and isinstance(self._parts[0], Elliptical):
            return self._parts[0].from_noise(rows).T  # This spares a copy.
        inputs = np.empty((self.size, len(noise)))
        for part, column, coordinate in self._places():
            if isinstance(part, Elliptical):
                inputs[column:][: part.centre.size] = part.from_noise(rows[coordinate:][: part.dim])
            else:
                inputs[column] = part.from_noise(rows[coordinate])
        return inputs.T

    def to_noise(self, inputs: Array, within: Array | float = 0.5) -> Array:
        """Invert `from_noise`.

        `within`, a number or shape (n, size), places the noise that an input leaves open, such as
        where in its range of probabilities an atom was drawn.
        """
        rows, places = inputs.T, np.broadcast_to(within, inputs.shape).T
        noise = np.empty((self.noise.dim, len(inputs)))
        for part, column, coordinate in self._places():
            if isinstance(part, Elliptical):
                own = rows[column:][: part.centre.size]
                noise[coordinate:][: part.dim] = part.to_noise(own, places[column])
            else:
                noise[coordinate] = part.to_noise(rows[column], places[column])
        return noise.T

    def impossible(self, inputs: Array) -> Iterator[tuple[int, float, str]]:
        """Each column of inputs, shape (n, size), that its law cannot give: a value, the law."""
        for law, (part, column, _) in zip(self.given, self._places(), strict=True):
            if isinstance(part, Elliptical):
                continue
            x, (low, high) = inputs[:, column], law.support()
            outside = part.mass(x) == 0 if isinstance(part, Discrete) else (x < low) | (x > high)
            if outside.any():
                yield column, float(x[outside][0]), describe(law)

    def __repr__(self) -> str:
        listed = ", ".join(map(describe, self.given))
        return listed if len(self.given) == 1 and self.marginals is None else f"[{listed}]"
