"""What the error bars of all fitted control variates have in common."""

import math
import sys
from typing import final

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike, NDArray

from estimand.core.basis import Bounded, Features
from estimand.core.diagnostics import Diagnostic
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.problems.capabilities import OnPaths
from estimand.sampling.tails import INFINITE_VARIANCE_INDEX, TAIL_INDEX
from estimand.support.protocols import offers

# The rounding error of a fit's mean, relative to the values. It allows for a sum of many terms.
_RELATIVE_ROUNDING = 16 * sys.float_info.epsilon
# Rounding grows with the condition number, but mostly in directions that leave the mean alone.
# Without this cap, a singular system would have an infinite error.
_MAX_AMPLIFICATION = 1e4
# An exact fit leaves residuals within this factor of the rounding error, since an iterative solver
# stops some digits short. They must also be this factor below the values' standard deviation, or a
# fit that explains nothing of a small variation about a large mean would pass for exact.
_EXACT_FIT_MARGIN = 1e3
# Below this size of the values over their unit, squared residuals may be zero by underflow alone.
_MIN_MAGNITUDE = 1e-130
# An unbounded fit follows a heavy tail as far as the sample goes, so the residuals understate what
# lies further. In simulations of log-normal functions, a factor of one plus the tail index makes up
# for it, up to this.
_MAX_TAIL_MARGIN = 1.5

_MISSED_KINK = Diagnostic.POOR_FIT.warning(
    "The fit is exact on the sample, which may have missed one side of the payoff's kink. The "
    "error leaves that out; raise n."
)


@final
@frozen(eq=False)
class FittedControl:
    """The error bar of an estimate that subtracts a fitted function whose mean is known.

    Such an estimate is ``E[g] + mean(f - g)`` for a fit g to the function f, so its error is that
    of the mean of the residuals. This class covers the cases in which the residuals mislead.

    Parameters
    ----------
    problem : Problem
        The problem whose function is fitted.
    features : Features
        What the fit is a function of.

    Examples
    --------
    An exact fit leaves residuals that do not vary. Its error is that of rounding, not unknown:

    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand.plugin import FittedControl, Moments, Tally
    >>> def mean(values):
    ...     tally = Tally()
    ...     tally.add(Moments.of(values))
    ...     return tally.estimate()
    >>> problem = es.Integral(lambda x: x[:, 0], 1)
    >>> f = g = np.random.default_rng(1).random(100)
    >>> control = FittedControl(problem, es.Legendre(1).bind(problem))
    >>> result, exact = control.error_bar(
    ...     mean(0.5 + (f - g)), mean(f), residual_variance=np.var(f - g), plain_variance=np.var(f)
    ... )
    >>> result.value, result.error < 1e-14, bool(exact)
    (0.5, True, True)
    """

    problem: Problem
    features: Features

    @property
    def continuous_means(self) -> bool:
        """Whether the features' means are the continuous model's, while the paths take time steps.

        The control's sample mean then differs from its exact one by the bias of the steps, and
        subtracting the control removes most of that bias (Filipović et al., 2019, section 4.1).
        """
        problem, features = self.problem, self.features
        if features.on_noise or features.stated_means or features.size == 1:
            return False
        return offers(problem, OnPaths) and problem.model.weak_order is not None

    @property
    def details(self) -> dict[str, str]:
        """The entries for `Estimate.details` of an estimate that uses the control."""
        if self.continuous_means:
            return {"time_step_bias": "reduced: the basis's means are the continuous model's"}
        return {}

    @property
    def _bounded(self) -> bool:
        return offers(self.features, Bounded) and bool(np.isfinite(self.features.sup_norms()).all())

    def error_bar(
        self,
        controlled: Estimate,
        plain: Estimate,
        *,
        residual_variance: ArrayLike,
        plain_variance: ArrayLike,
        unit: ArrayLike = 1.0,
        condition: float = 1.0,
        warn_of_residuals: bool = True,
        weighted: bool = False,
    ) -> tuple[Estimate, NDArray[np.bool_]]:
        """Correct the standard error and the warnings that the residuals give.

        - The standard error is at least the rounding error of the fit.
        - It allows for a heavy tail of the values, which the residuals show only in part.
        - An exact fit has only that error, with a warning if the problem has a kink.
        - If the values did not vary, the error is unknown, however good the fit looks.
        - Unless every fit is exact, the warnings about the values are passed on. Residuals look
          best behaved just when the sample has missed the function's tail.

        Parameters
        ----------
        controlled : Estimate
            The estimate with the control, and the error bar and warnings of its residuals' `Tally`.
        plain : Estimate
            The mean of the values f at the same points, from a `Tally` of independent points.
        residual_variance, plain_variance : float or ndarray, shape (outputs,)
            The variance at one point, of ``f - g`` and of f. A mean square will do for the first.
        unit : float or ndarray, shape (outputs,), optional
            The two variances are those of the values divided by this, which avoids overflow and
            underflow. By default 1.
        condition : float, optional
            The condition number of the fit, by which rounding errors grow. By default 1.
        warn_of_residuals : bool, optional
            Whether to pass on a warning that the residuals' variance rests on a few points. Give
            False if the method allows for that in another way.
        weighted : bool, optional
            Whether `plain` leaves out the points' weights, so that its tails are not the law's.

        Returns
        -------
        estimate : Estimate
            `controlled`, with the same value.
        exact : ndarray of bool, shape () or (outputs,)
            Whether each output's residuals are rounding error alone.
        """
        shape = np.shape(plain.value)
        deviation = (np.sqrt(plain_variance) * unit).reshape(shape)
        residual_deviation = (np.sqrt(residual_variance) * unit).reshape(shape)
        magnitude = np.hypot(controlled.value, deviation)
        rounding = _RELATIVE_ROUNDING * min(condition, _MAX_AMPLIFICATION) * magnitude
        limit = np.minimum(rounding * _EXACT_FIT_MARGIN, deviation / _EXACT_FIT_MARGIN)
        varies = np.isfinite(plain.stderr)
        in_range = (np.ravel(magnitude) / unit > _MIN_MAGNITUDE).reshape(shape)
        exact = np.asarray(varies & in_range & (residual_deviation <= limit))
        if controlled.stderr is None:  # The points give no error bar, as its warning says.
            return controlled, exact

        # Residuals that do not vary at all have an infinite, that is unknown, standard error.
        only_rounding = exact & ((controlled.stderr <= rounding) | np.isinf(controlled.stderr))
        stderr = np.where(only_rounding, rounding, np.maximum(controlled.stderr, rounding))
        index = 0.0 if weighted else plain.details.get(TAIL_INDEX, 0.0)
        if index and not self._bounded:
            stderr = np.where(exact, stderr, stderr * min(1 + index, _MAX_TAIL_MARGIN))
        elif index >= INFINITE_VARIANCE_INDEX:
            # Whatever the values' standard error has above s / sqrt(n) allows for their tail.
            root = math.sqrt(plain.evaluations)
            unseen = np.where(varies & ~exact, plain.stderr - deviation / root, 0.0)
            # A bounded fit leaves that tail whole, though its ripples may hide it.
            stderr = np.maximum(stderr, unseen + np.minimum(stderr, residual_deviation / root))
        stderr = np.where(varies, stderr, math.inf)
        known = bool(np.isfinite(stderr).all())
        warnings = [_MISSED_KINK] if exact.any() and self.problem.kinked else []
        if not known:
            warnings += controlled.warnings if varies.all() else plain.warnings
        elif not exact.all():
            if warn_of_residuals and controlled.converged is not False:
                warnings += controlled.warnings
            warnings += plain.warnings
        estimate = evolve(
            controlled,
            stderr=stderr,
            dof=np.where(only_rounding, math.inf, controlled.dof),
            converged=None if known else False,
            warnings=tuple(dict.fromkeys(warnings)),
        )
        return estimate, exact
