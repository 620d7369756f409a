"""One view of SciPy's two interfaces: frozen laws, and the classes such as ``stats.Normal``."""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from estimand.kernels.jit import Array
from estimand.support.errors import Unsupported
from estimand.support.quiet import ignoring

_CLASS_METHODS = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf"}  # Where their names differ.
LAW_ERRORS = (ArithmeticError, RuntimeError, TypeError, ValueError)
"""What SciPy raises far in a tail, or a user's law when it is given an array."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence SciPy in this thread, while it is asked for values that are checked afterwards."""
    with ignoring(Warning), np.errstate(all="ignore"):
        yield


def call(law: Any, name: str, x: ArrayLike) -> Array:
    """Call the method that a frozen law has under this name, such as ``"ppf"``, on any law."""
    method = getattr(law, name, None) or getattr(law, _CLASS_METHODS.get(name, name))
    return np.asarray(method(x), dtype=np.float64)


def is_discrete(law: Any) -> bool:
    """Whether a univariate law is discrete."""
    from scipy import stats

    return isinstance(getattr(law, "dist", None), stats.rv_discrete) or any(
        base.__name__ == "DiscreteDistribution" for base in type(law).__mro__
    )


def has_formula(law: Any, name: str) -> bool:
    """Whether a method is the law's own, and not SciPy's generic search, sum or quadrature."""
    from scipy import stats

    for base in (stats.rv_continuous, stats.rv_discrete):
        if isinstance(getattr(law, "dist", None), base):
            method = getattr(law.dist, f"_{name}")
            return getattr(method, "__func__", method) is not getattr(base, f"_{name}")
    if isinstance(law, stats.Mixture):
        return name not in ("ppf", "isf") and all(has_formula(c, name) for c in law.components)
    if hasattr(law, "_dist"):  # A shifted, truncated or otherwise transformed law calls this one.
        return has_formula(law._dist, name)
    overrides = getattr(law, "_overrides", None)
    return overrides is None or bool(overrides(f"_{_CLASS_METHODS.get(name, name)}_formula"))


@frozen(eq=False)
class Standard:
    """A law as ``loc + scale * Y``. Far from 0, or between integers, a shift would round Y."""

    law: Any
    loc: float = 0.0
    scale: float = 1.0
    shapes: tuple[Any, ...] | None = None  # Those of a frozen law.

    @classmethod
    def of(cls, law: Any) -> "Standard":
        """Split off the location and scale of a frozen law. Any other is its own Y."""
        if not hasattr(getattr(law, "dist", None), "_parse_args"):
            return cls(law)
        names = (law.dist.shapes or "").replace(",", " ").split()
        given = dict(zip((*names, "loc", "scale"), law.args, strict=False)) | law.kwds
        shapes = tuple(given[name] for name in names)
        return cls(law, float(given.get("loc", 0)), float(given.get("scale", 1)), shapes)

    def __call__(self, name: str, y: ArrayLike) -> Array:
        """Call a method of Y's law."""
        if self.shapes is None:
            return call(self.law, name, y)
        return np.asarray(getattr(self.law.dist, name)(y, *self.shapes), dtype=np.float64)

    @cached_property
    def _formula_shapes(self) -> tuple[Array, ...] | None:
        """The shapes as arrays, if the law is one of SciPy's own continuous families."""
        from scipy import stats

        family = getattr(self.law, "dist", None)
        if self.shapes is None or not isinstance(family, stats.rv_continuous):
            return None
        if type(family) is not type(getattr(stats, family.name, None)):
            return None
        return tuple(np.ravel(shape) for shape in self.shapes)

    def quantile(self, probabilities: Array, *, upper: bool) -> Array:
        """SciPy's quantiles of the whole law, whose parameters are known to be valid.

        ``ppf`` and ``isf`` check the parameters again at every call, which takes longer than most
        formulas do on thousands of points. So the formula is called as they would call it.
        """
        name, shapes = "isf" if upper else "ppf", self._formula_shapes
        flat = probabilities.ravel()
        if shapes is None or not (flat.size and flat.min() > 0 and flat.max() < 1):
            return call(self.law, name, probabilities)
        y = getattr(self.law.dist, f"_{name}")(flat, *(each.repeat(flat.size) for each in shapes))
        return np.asarray(y * self.scale + self.loc, dtype=np.float64).reshape(probabilities.shape)

    def support(self) -> tuple[float, float]:
        """The least and the greatest value of Y."""
        from scipy import stats

        if self.shapes is None:
            low, high = self.law.support()
        elif isinstance(self.law.dist, type(stats.vonmises)) and np.isinf(self.law.dist.b):
            low, high = -np.pi, np.pi  # Its density repeats for ever; its quantiles lie in here.
        else:
            low, high = self.law.dist.support(*self.shapes)
        return float(low), float(high)


def describe(law: Any) -> str:
    """A law as the code that makes it."""
    if hasattr(law, "cov_object"):
        return f"stats.multivariate_normal({law.mean.tolist()}, {law.cov.tolist()})"
    if hasattr(law, "shape_info"):
        return f"stats.multivariate_t({law.loc.tolist()}, {law.shape.tolist()}, df={law.df})"
    if not hasattr(law, "dist"):
        return repr(law)
    arguments = [repr(np.asarray(value).tolist()) for value in law.args]
    arguments += [f"{name}={np.asarray(value).tolist()!r}" for name, value in law.kwds.items()]
    return f"stats.{law.dist.name}({', '.join(arguments)})"


def no_moments(law: Any, degree: int) -> Unsupported:
    """The refusal of a basis that needs moments which cannot be had."""
    return Unsupported(
        f"The moments of {describe(law)} up to order {degree} are infinite or out of numerical "
        "reach. Lower the degree, or use Legendre, which works under any law."
    )
