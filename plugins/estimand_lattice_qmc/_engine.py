"""SciPy's QMC engines as samplers."""

import inspect
import math
import sys
import threading
from collections.abc import Mapping
from typing import Any, final

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import Array, Sampler, Seed, checks
from estimand_lattice_qmc._cube import (
    DEFAULT_REPLICATES,
    CubeSampler,
    Fill,
    power_of_two_within,
    randomization,
)
from estimand_lattice_qmc._primes import is_prime

_DESIGN_NUMBERS = 2**24  # An engine makes a design whole, so a larger replicate is several.
_HELD_NUMBERS = 2**25
_UNSIZED_POINTS = 2**12
_OURS = ("d", "rng", "seed")  # The problem and the run decide these.


def is_engine(value: object) -> bool:
    """Whether `value` is a ``scipy.stats.qmc`` engine or its class. Imports nothing."""
    base = getattr(sys.modules.get("scipy.stats.qmc"), "QMCEngine", None)
    return base is not None and issubclass(value if isinstance(value, type) else type(value), base)


@final
@frozen(init=False, repr=False)
class SciPyEngine(CubeSampler):
    """Replicates of any ``scipy.stats.qmc`` engine, such as a Latin hypercube.

    An engine given where a sampler goes is wrapped in this. It is rebuilt for each replicate, with
    the problem's dimension and the run's seed, and each size of sample is drawn afresh. Unless its
    points are known to be uniform one by one, they are shifted at random modulo 1 to make them so.

    Parameters
    ----------
    engine : scipy.stats.qmc.QMCEngine or a subclass
        An instance lends its settings, and is left untouched.
    replicates : int, optional
    settings : mapping, optional
        Further keyword arguments of the class.
    size : int, optional
        The points in one design. By default, as many as a replicate has.
    """

    engine: type
    replicates: int
    settings: tuple[tuple[str, Any], ...]
    size: int | None

    def __init__(
        self,
        engine: Any,
        *,
        replicates: int = DEFAULT_REPLICATES,
        settings: Mapping[str, Any] | tuple[tuple[str, Any], ...] = (),
        size: int | None = None,
    ) -> None:
        if not is_engine(engine):
            raise es.InvalidInput(
                f"engine must be a scipy.stats.qmc engine or its class; got {engine!r}."
            )
        kind = engine if isinstance(engine, type) else type(engine)
        try:
            chosen = {**({} if engine is kind else _settings_of(engine)), **dict(settings)}
            inspect.signature(kind).bind(1, **chosen)
        except (TypeError, ValueError) as error:
            raise es.InvalidInput(
                f"Cannot make {kind.__name__} from a dimension and its settings: {error}. Give "
                "SciPyEngine(engine, settings={...}) the keyword arguments of its class."
            ) from None
        plain = _is_sequence(kind) and not chosen.get("scramble", True)
        self.__attrs_init__(
            kind,
            randomization(replicates, not plain, "scramble")[0],
            tuple(sorted(item for item in chosen.items() if item[0] not in _OURS)),
            None if size is None else checks.whole("size", size, minimum=1),
        )

    def __repr__(self) -> str:
        settings = f", settings={dict(self.settings)!r}" if self.settings else ""
        size = f", size={self.size}" if self.size else ""
        # Two of SciPy's classes share their names with ours.
        prefix = "qmc." if self.engine.__module__.startswith("scipy.") else ""
        name = prefix + self.engine.__name__
        return f"SciPyEngine({name}, replicates={self.replicates}{settings}{size})"

    @property
    def randomized(self) -> bool:
        return not _is_sequence(self.engine) or bool(dict(self.settings).get("scramble", True))

    @property
    def extensible(self) -> bool:
        return self.size is not None

    def for_size(self, size: int) -> Sampler:
        return evolve(self, size=size)

    def balanced(self, size: int) -> int:
        return self._whole_design(size) if self.size is None else size - size % self.size

    def _whole_design(self, size: int) -> int:
        """The largest design that the engine makes well, of at most `size` points."""
        from scipy.stats import qmc

        if issubclass(self.engine, qmc.Sobol):
            return power_of_two_within(size)
        if issubclass(self.engine, qmc.LatinHypercube) and dict(self.settings).get("strength") == 2:
            roots = range(math.isqrt(size), 1, -1)
            return next((root * root for root in roots if is_prime(root)), 0)
        return size

    def _filler(self, dim: int, seed: Seed) -> Fill:
        most = min(self.size or _UNSIZED_POINTS, max(_DESIGN_NUMBERS // max(dim, 1), 1))
        return _Designs(self, dim, self._whole_design(most) or most, seed)

    def _design(self, size: int, dim: int, seed: Seed) -> Array:
        from scipy.stats import qmc

        generator, settings = seed.generator(), dict(self.settings)
        accepted = inspect.signature(self.engine).parameters
        seeding = {"seed" if "seed" in accepted and "rng" not in accepted else "rng": generator}
        try:
            points = np.asarray(self.engine(dim, **settings, **seeding).random(size), np.float64)
        except (TypeError, ValueError) as error:
            raise es.Unsupported(
                f"{self!r} cannot give {size:,} seeded points in {dim:,} dimensions: {error} "
                "Change n or its settings, or use the 'sobol' sampler."
            ) from error
        if points.shape != (size, dim) or not np.all((points >= 0) & (points <= 1)):
            raise es.Unsupported(
                f"{self!r} gave shape {points.shape}, where {size:,} points of the unit cube in "
                f"{dim:,} dimensions were needed. Change n or its settings."
            )
        known = self.engine in (qmc.Sobol, qmc.Halton, qmc.LatinHypercube)
        uniform = known and settings.get("scramble", True) and not settings.get("optimization")
        if self.randomized and not uniform:
            points = (points + generator.random(dim)) % 1
        return points


def _is_sequence(kind: type) -> bool:
    from scipy.stats import qmc

    return issubclass(kind, qmc.Sobol | qmc.Halton)


def _settings_of(engine: Any) -> dict[str, Any]:
    """The arguments that rebuild an engine, where they differ from the defaults."""
    # SciPy records some, such as a hypercube's strength, only for its own qmc_quad.
    recorded = getattr(engine, "_init_quad", {})
    settings = {}
    for name, parameter in inspect.signature(type(engine)).parameters.items():
        value = getattr(engine, name, recorded.get(name, parameter.default))
        value = tuple(value.tolist()) if isinstance(value, np.ndarray) else value
        if name not in _OURS and value is not parameter.default and value != parameter.default:
            settings[name] = value
    return settings


class _Designs:
    """Serves each replicate as a run of independent designs, and keeps the latest few."""

    def __init__(self, sampler: SciPyEngine, dim: int, size: int, seed: Seed) -> None:
        self._sampler, self._dim, self._size, self._seed = sampler, dim, size, seed
        self._held: dict[tuple[int, int], Array] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Designs, (self._sampler, self._dim, self._size, self._seed)

    def _design(self, replicate: int, number: int) -> Array:
        with self._lock:
            if (replicate, number) not in self._held:
                if len(self._held) * self._size * self._dim >= _HELD_NUMBERS:
                    del self._held[next(iter(self._held))]
                seed = self._seed.child(replicate, number)
                self._held[replicate, number] = self._sampler._design(self._size, self._dim, seed)
            return self._held[replicate, number]

    def __call__(self, first: int, start: int, out: Array) -> None:
        stop, size = start + out.shape[2], self._size
        for replicate in range(out.shape[1]):
            for number in range(start // size, (stop - 1) // size + 1):
                low, high = max(start, number * size), min(stop, (number + 1) * size)
                part = self._design(first + replicate, number)[low % size :][: high - low]
                out[:, replicate, low - start : high - start] = part.T
