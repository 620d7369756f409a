"""The points that the approximation fits worst, remembered from step to step.

A good fit leaves nearly all of its residual in a small region, such as the far tail of a call. A
sample that misses the region gives too narrow an interval, and shows no sign of it. Earlier steps
may have hit it, and their points can be compared with the present fit at no cost in evaluations.
"""

import numpy as np
from attrs import frozen

from estimand.plugin import Array, Features

# The worst point under one fit need not be the worst under the next, so several are kept. Each
# costs one evaluation of the fit at every step.
_MAX_KEPT = 32
_MAX_VALUES = 2**22  # Each output adds a point, until their values take 32 MB.


@frozen(eq=False)
class Outliers:
    """A few evaluated points.

    Attributes
    ----------
    arguments : ndarray, shape (points, ...)
        The points, as the features take them.
    values, residuals : ndarray, shape (points, outputs)
        The function there, and what the present fit leaves of it.
    """

    arguments: Array
    values: Array
    residuals: Array

    @classmethod
    def among(cls, arguments: Array, values: Array, residuals: Array) -> "Outliers":
        """The points of a block that hold each output's highest and lowest residual."""
        rows = np.append(residuals.argmax(axis=0), residuals.argmin(axis=0))
        if rows.size > _MAX_KEPT:  # Many outputs share their worst points.
            rows = np.unique(rows)
        return cls(arguments[rows], values[rows], residuals[rows])

    def with_fit(self, features: Features, coefficients: Array) -> "Outliers":
        """The same points under another fit, whose coefficients have shape (terms, outputs)."""
        fitted = features.combine(self.arguments, coefficients)
        return Outliers(self.arguments, self.values, self.values - fitted)

    def merged(self, other: "Outliers") -> "Outliers":
        """The worst points of both, among them the worst of each output if there is room."""
        residuals = np.concatenate([self.residuals, other.residuals])
        sizes = np.abs(residuals)
        relative = (sizes / np.maximum(sizes.max(axis=0), np.finfo(float).tiny)).max(axis=1)
        outputs = residuals.shape[1]
        kept = _MAX_KEPT + min(outputs, _MAX_VALUES // outputs)
        rows = np.argsort(-relative, kind="stable")[:kept]
        return Outliers(
            np.concatenate([self.arguments, other.arguments])[rows],
            np.concatenate([self.values, other.values])[rows],
            residuals[rows],
        )

    @property
    def largest(self) -> Array:
        """The largest absolute residual, shape (outputs,)."""
        return np.asarray(np.abs(self.residuals).max(axis=0))
