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

# An engine makes a design all at once, in memory, so a replicate past 128 MB is several designs.
_MAX_DESIGN_NUMBERS = 2**24
_CACHED_NUMBERS = 2 * _MAX_DESIGN_NUMBERS  # Threads use two designs as they pass to the next.
# A design's points if `bind` is called before any size is known. It suits a short sample, and a
# long one still gains from the stratification within each design.
_DEFAULT_DESIGN_POINTS = 2**12
_SOBOL_BITS = 30  # The digits of each coordinate that SciPy's Sobol' engine gives by default.
_SET_BY_THE_RUN = ("d", "rng", "seed")  # An engine's arguments that the problem and the run decide.


def is_engine(value: object) -> bool:
    """Whether `value` is a ``scipy.stats.qmc`` engine or its class. Imports nothing."""
    base = getattr(sys.modules.get("scipy.stats.qmc"), "QMCEngine", None)
    return base is not None and issubclass(value if isinstance(value, type) else type(value), base)


@final
@frozen(init=False, repr=False)
class SciPyEngine(CubeSampler):
    """Replicates of any ``scipy.stats.qmc`` engine, such as a Latin hypercube.

    An engine that is given as a sampler is wrapped in this class. It is rebuilt for each replicate,
    with the problem's dimension and the run's seed. A larger sample is drawn anew, and does not
    extend a smaller one.

    Parameters
    ----------
    engine : scipy.stats.qmc.QMCEngine or a subclass
        Only an instance's settings are used. Its dimension, state and seed are not.
    replicates : int, default 16
        The number of independent randomisations, whose spread gives the error bar.
    settings : mapping, optional
        Further keyword arguments for the engine's class.
    size : int, optional
        The number of points that the engine makes at once. A replicate is made of independent sets
        of this size. By default it is one set.

    Notes
    -----
    Unless each point is known to be uniformly distributed, the points get a random shift modulo 1,
    which makes the estimate unbiased. Scrambled Sobol' points lie on a grid of ``2**bits`` cells in
    each coordinate. Each is moved to a random place in its cell, and a set has at most that many
    points.

    Examples
    --------
    >>> from scipy.stats import qmc
    >>> from estimand_lattice_qmc import SciPyEngine
    >>> points = SciPyEngine(qmc.LatinHypercube).points(5, 2, seed=1)
    >>> sorted(int(5 * x) for x in points[:, 0])  # One in each fifth.
    [0, 1, 2, 3, 4]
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
        cls = engine if isinstance(engine, type) else type(engine)
        try:
            chosen = {**({} if engine is cls else _settings_of(engine)), **dict(settings)}
            inspect.signature(cls).bind(1, **chosen)
        except (TypeError, ValueError) as error:
            raise es.InvalidInput(
                f"Cannot make {cls.__name__} from a dimension and its settings: {error}. Give "
                "SciPyEngine(engine, settings={...}) the keyword arguments of its class."
            ) from None
        deterministic = _is_sequence(cls) and not chosen.get("scramble", True)
        self.__attrs_init__(
            cls,
            randomization(replicates, not deterministic, "scramble")[0],
            tuple(sorted(item for item in chosen.items() if item[0] not in _SET_BY_THE_RUN)),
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
        return self._valid_design_size(size) if self.size is None else size - size % self.size

    def _valid_design_size(self, size: int) -> int:
        """The largest size of design, at most `size`, at which the engine's theory holds."""
        from scipy.stats import qmc

        if issubclass(self.engine, qmc.Sobol):
            return power_of_two_within(size)
        if issubclass(self.engine, qmc.LatinHypercube) and dict(self.settings).get("strength") == 2:
            # An orthogonal array needs the square of a prime.
            roots = range(math.isqrt(size), 1, -1)
            return next((root * root for root in roots if is_prime(root)), 0)
        return size

    @property
    def _grid_steps(self) -> int | None:
        """The number of values that a coordinate of scrambled Sobol' points can take."""
        from scipy.stats import qmc

        if not (issubclass(self.engine, qmc.Sobol) and self.randomized):
            return None
        return 1 << int(dict(self.settings).get("bits") or _SOBOL_BITS)

    def _filler(self, dim: int, seed: Seed) -> Fill:
        most = min(self.size or _DEFAULT_DESIGN_POINTS, max(_MAX_DESIGN_NUMBERS // max(dim, 1), 1))
        most = min(most, self._grid_steps or most)
        return _Designs(self, dim, self._valid_design_size(most) or most, seed)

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
        elif steps := self._grid_steps:
            # SciPy gives each cell's lower corner, which is half a step too low on average.
            points = np.minimum(points + generator.random(points.shape) / float(steps), 1.0)
        return points


def _is_sequence(cls: type) -> bool:
    from scipy.stats import qmc

    return issubclass(cls, qmc.Sobol | qmc.Halton)


def _settings_of(engine: Any) -> dict[str, Any]:
    """The arguments that rebuild an engine, where they differ from the defaults."""
    # SciPy records some, such as a hypercube's strength, only for its own qmc_quad.
    recorded = getattr(engine, "_init_quad", {})
    settings = {}
    for name, parameter in inspect.signature(type(engine)).parameters.items():
        value = getattr(engine, name, recorded.get(name, parameter.default))
        value = tuple(value.tolist()) if isinstance(value, np.ndarray) else value
        if (
            name not in _SET_BY_THE_RUN
            and value is not parameter.default
            and value != parameter.default
        ):
            settings[name] = value
    return settings


class _Designs:
    """A `Fill` that makes each replicate of consecutive independent designs, and caches a few."""

    def __init__(self, sampler: SciPyEngine, dim: int, size: int, seed: Seed) -> None:
        self._sampler, self._dim, self._size, self._seed = sampler, dim, size, seed
        self._cache: dict[tuple[int, int], Array] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Designs, (self._sampler, self._dim, self._size, self._seed)

    def _design(self, replicate: int, number: int) -> Array:
        with self._lock:
            if (replicate, number) not in self._cache:
                if len(self._cache) * self._size * self._dim >= _CACHED_NUMBERS:
                    del self._cache[next(iter(self._cache))]
                seed = self._seed.child(replicate, number)
                self._cache[replicate, number] = self._sampler._design(self._size, self._dim, seed)
            return self._cache[replicate, number]

    def __call__(self, first: int, start: int, out: Array) -> None:
        stop, size = start + out.shape[2], self._size
        for replicate in range(out.shape[1]):
            for number in range(start // size, (stop - 1) // size + 1):
                low, high = max(start, number * size), min(stop, (number + 1) * size)
                part = self._design(first + replicate, number)[low % size :][: high - low]
                out[:, replicate, low - start : high - start] = part.T
