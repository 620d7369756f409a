"""The closed form for log-prices that are affine in all the noise, as under Black-Scholes."""

from typing import Any

import numpy as np
from attrs import frozen

from estimand.plugin import AffineReturns, Array, LinearForm, Noise, exp_in_place, offers
from estimand_smoothing_asgq._rules.terms import Terms, gross_returns, near_the_money
from estimand_smoothing_asgq._smoothing.declarations import PaysOnPaths
from estimand_smoothing_asgq._smoothing.direction import Rotation
from estimand_smoothing_asgq._smoothing.exponential import exponential_means
from estimand_smoothing_asgq._smoothing.rule import Outputs, Preintegral, Rule

_MAX_LOADINGS = 2**22  # Up to here their matrix, with its controls, beats simulating paths.
_MAX_AXES = 128  # Past it, finding them costs more than they add to the construction's own order.
_NEGLIGIBLE_LOADING = 1e-9  # Relative to all of them. It is rounding, or adds 1e-18 to a variance.
# A control's coefficient is a forward difference with this step in the log-price. Any coefficient
# leaves the mean exact, so five digits are plenty.
_DIFFERENCE_STEP = 1e-5
_MAX_HALF_VARIANCE = 0.25  # Of a term's logarithm. Beyond it a control would add a heavy tail.
_CONTROL_SLACK = 1.5  # How far past that a term of a combination follows the first.
_NEAR = 0.3  # Loadings that differ by under this share belong to small changes of one problem.
# When the direction is bent, each term keeps at least this correlation with it: enough for a single
# well-conditioned root, and little enough to stay near the gradient.
_MIN_CORRELATION = 0.1
_BEND_CUTOFF = 1e-4  # Weaker singular values would bend it into noise that hardly moves any term.


@frozen
class JointLogNormalRule(Rule):
    """For a linear underlying, where every factor enters the log-returns linearly."""

    def integrate(self, outputs: Outputs) -> Preintegral | None:
        paths, form = outputs._paths, outputs.form
        if paths is None or form is None or not offers(model := paths.model, AffineReturns):
            return None
        affine, dim = model.affine_factors, outputs.problem.noise.dim
        if affine is None or not affine.logarithmic or len(affine.factors) < model.factors:
            return None
        if dim * max(dim, form.weights.size) > _MAX_LOADINGS:
            return None
        return JointLogNormal(outputs, paths, form)


class JointLogNormal(Preintegral):
    """The underlying as ``sum(signs * exp(logs + loadings @ noise))``, with no path simulated.

    The remaining coordinates are the principal axes of what the direction leaves unexplained, and
    those on which nothing depends are dropped. Each term's mean is known, so the value's linear
    dependence on the terms is taken out as a control variate, as in Choi (2018).
    """

    name = "exponential sum"

    def __init__(self, outputs: Outputs, paths: PaysOnPaths, form: LinearForm) -> None:
        terms, noise = Terms(paths.model, form), outputs.problem.noise
        self._signs, self._payoffs = terms.signs, outputs.functions
        # The exponents are affine, so one path along each axis and one at 0 determine them.
        axes = paths.normals(np.eye(noise.dim + 1, noise.dim))
        exponents = terms.exponents(gross_returns(paths.model, paths.grid, axes))
        loadings = exponents[:, :-1] - exponents[:, -1:]
        self._logs = exponents[:, -1:] + terms.offsets
        log_forwards = self._logs[:, 0] + np.square(loadings).sum(axis=1) / 2
        forwards = np.exp(log_forwards - log_forwards.max())  # Only their ratios matter.

        if terms.signs.min() > 0:
            total, gradient = forwards.sum(), forwards @ loadings
            level, strikes = log_forwards.max() + np.log(total), (p.strike for p in self._payoffs)
            self._near_the_money = near_the_money(level, np.hypot.reduce(gradient) / total, strikes)
        if isinstance(outputs._direction_setting, str):
            direction = _steepest(loadings, terms.signs * forwards)
        else:
            direction = outputs._direction
        direction = direction / np.linalg.norm(direction)
        self._rates = loadings @ direction[:, np.newaxis]
        if min(loadings.shape) > _MAX_AXES:
            self._loadings = Rotation(direction, noise.normal).restricted(loadings)
        else:
            self._loadings = _principal(loadings, loadings - self._rates * direction, forwards)
            self._loadings = _aligned(self._loadings, outputs._decisions)
        self.noise = Noise.normals(self._loadings.shape[1])
        # A point holds more than this, but Newton's many short calls need long blocks to share.
        self.width, self.cost = 3 * len(forwards) // 2, 1 + 2 * len(self._payoffs)
        self._half_variances = np.square(self._loadings).sum(axis=1, keepdims=True) / 2
        # The first term of a combination decides, or a difference could have controls on one side.
        small = self._half_variances.max() < _MAX_HALF_VARIANCE * (
            _CONTROL_SLACK if outputs._decisions.get("term controls") else 1.0
        )
        wanted = outputs._decisions.setdefault("term controls", small) and small
        self._coefficients = self._control_coefficients() if wanted and self.noise.dim else None

    def _means(self, logs: Array) -> list[Array]:
        return exponential_means(logs, self._signs, self._rates, self._payoffs)

    def _control_coefficients(self) -> Array:
        """Each output's slope in each term at the terms' means, shape (outputs, terms)."""
        steps = _DIFFERENCE_STEP * np.eye(len(self._logs), len(self._logs) + 1)
        values = np.array(self._means(self._logs + self._half_variances + steps))
        return np.asarray((values[:, :-1] - values[:, -1:]) / _DIFFERENCE_STEP)

    def evaluate(self, noise: Array) -> list[Array]:
        moves = self._loadings @ noise.T
        values = self._means(moves + self._logs)
        if self._coefficients is None:
            return values
        # The controls exp(x - var(x) / 2) - 1 have mean 0.
        moves -= self._half_variances
        exp_in_place(moves.reshape(-1))
        moves -= 1
        return list(values - self._coefficients @ moves)


def _principal(loadings: Array, remaining: Array, forwards: Array) -> Array:
    """The remaining loadings on their principal axes, with each term weighted by its forward."""
    roots = np.sqrt(forwards)[:, np.newaxis]
    _, singular_values, axes = np.linalg.svd(roots * remaining, full_matrices=False)
    kept = singular_values > _NEGLIGIBLE_LOADING * np.linalg.norm(roots * loadings)
    return np.asarray(remaining @ axes[kept].T)


def _aligned(loadings: Array, decisions: dict[str, Any]) -> Array:
    """The same law on the axes of a combination's first term, if its loadings are near these.

    Axes turn freely where their singular values are equal, which would uncouple a difference.
    """
    first = decisions.setdefault("loadings", loadings)
    if first is loadings or len(first) != len(loadings) or not min(first.size, loadings.size):
        return loadings
    from scipy.linalg import orthogonal_procrustes

    both = np.zeros((2, len(first), max(first.shape[1], loadings.shape[1])))
    both[0, :, : loadings.shape[1]], both[1, :, : first.shape[1]] = loadings, first
    turned: Array = both[0] @ orthogonal_procrustes(both[0], both[1], check_finite=False)[0]
    near = np.linalg.norm(turned - both[1]) < _NEAR * np.linalg.norm(first)
    return turned if near else loadings


def _steepest(loadings: Array, forwards: Array) -> Array:
    """The gradient of a sum of exponentials, bent if that makes every term rise along it."""
    direction: Array = forwards @ loadings
    scales = np.linalg.norm(loadings, axis=1)
    if np.linalg.norm(direction) <= _NEGLIGIBLE_LOADING * (np.abs(forwards) @ scales):
        direction = loadings[np.argmax(np.abs(forwards) * scales)]  # The terms' gradients cancel.
    if not direction.any():
        return np.eye(1, len(direction)).ravel()
    rates = loadings @ direction / np.linalg.norm(direction)
    if forwards.min() >= 0 and rates.min() < 0:
        # Two roots that can merge leave a kink in what remains, and one root never does.
        wanted = np.maximum(rates, _MIN_CORRELATION * scales)
        bent = np.linalg.lstsq(loadings, wanted, rcond=_BEND_CUTOFF)[0]
        if bent.any() and (loadings @ bent).min() >= 0:
            return np.asarray(bent)
    return direction
