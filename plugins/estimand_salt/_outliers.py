"""The points that the approximation fits worst, remembered from step to step.

A good fit leaves nearly all of its residual in a small region, such as the far tail of a call. A
sample that misses the region gives too narrow an interval, and shows no sign of it. Earlier steps
may have hit it, and their points can be judged against the present fit at no cost in evaluations.
"""

import numpy as np
from attrs import frozen

from estimand.plugin import Array, Features

_KEPT = 32


@frozen(eq=False)
class Outliers:
    """A few evaluated points.

    Attributes
    ----------
    arguments : ndarray, shape (points, ...)
    values, residuals : ndarray, shape (points, outputs)
    """

    arguments: Array
    values: Array
    residuals: Array

    @classmethod
    def among(cls, arguments: Array, values: Array, residuals: Array) -> "Outliers":
        """The points of a block that hold each output's highest and lowest residual."""
        rows = np.append(residuals.argmax(axis=0), residuals.argmin(axis=0))
        return cls(arguments[rows], values[rows], residuals[rows])

    def under(self, features: Features, coefficients: Array) -> "Outliers":
        """The same points under another fit, whose coefficients have shape (terms, outputs)."""
        fitted = features.combine(self.arguments, coefficients)
        return Outliers(self.arguments, self.values, self.values - fitted)

    def joined(self, other: "Outliers") -> "Outliers":
        """The worst points of both, among them the worst of each output."""
        residuals = np.concatenate([self.residuals, other.residuals])
        sizes = np.abs(residuals)
        badness = (sizes / np.maximum(sizes.max(axis=0), np.finfo(float).tiny)).max(axis=1)
        rows = np.argsort(-badness, kind="stable")[: _KEPT + residuals.shape[1]]
        return Outliers(
            np.concatenate([self.arguments, other.arguments])[rows],
            np.concatenate([self.values, other.values])[rows],
            residuals[rows],
        )

    @property
    def largest(self) -> Array:
        """The largest absolute residual, shape (outputs,)."""
        return np.asarray(np.abs(self.residuals).max(axis=0))
