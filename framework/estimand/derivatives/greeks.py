"""A contract's price, and its derivatives by the model's parameters and by time."""

import inspect
import itertools
from collections import Counter
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, final

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

from estimand.core.model import Model, TimeGrid
from estimand.core.problem import Problem
from estimand.core.stepping import stepping_of
from estimand.derivatives import ageing
from estimand.derivatives.coupling import coupled
from estimand.derivatives.derivative import Sensitivities
from estimand.derivatives.names import TIME, USUAL, Moves, Vocabulary
from estimand.derivatives.parameters import Parameter, moved, settings_of, size_of
from estimand.derivatives.stencils import Row, Shifts
from estimand.kernels.jit import Array
from estimand.models.capabilities import ChoosesScheme
from estimand.models.timeline import breakpoints_of
from estimand.options.american import American
from estimand.options.bermudan import Bermudan
from estimand.options.option import Option
from estimand.support.calls.counts import counting
from estimand.support.component import restated
from estimand.support.curve import Curve
from estimand.support.errors import InvalidInput
from estimand.support.input_warnings import without_input_warnings
from estimand.support.labels import labels_of
from estimand.support.protocols import offers
from estimand.support.seeds import Seed

Contract = Option | Bermudan | American

MAX_GREEKS = 1100  # Every gamma of 32 assets, for which 2,049 bumped contracts are priced.
_PROBE_PATHS, _PROBE_STEPS = 256, 8  # They give the prices' spread to a tenth, which is plenty.
_NORMAL_QUARTILE_GAP = 1.349  # The quartiles ignore a skewed law's far tail.
_SPREAD_WITHOUT_NOISE = 0.1  # Of a price that nothing moves.
_SCALE_AT_ZERO = 0.1  # Volatilities, variances and intensities are of about this size.
_CORRELATIONS, _CORRELATION_SCALE = ("corr", "rho", "correlation"), 0.5
_YIELDS = ("rate", "r", "dividend", "q")


@final
@frozen(init=False)
class Greeks(Sensitivities):
    """A contract's price and its derivatives, as named outputs computed from the same paths.

    Parameters
    ----------
    contract : Option, Bermudan or American
        It may have any model, and one payoff or several.
    names : str or sequence of str, optional
        The outputs. By default they are those of ``"price"``, ``"delta"``, ``"gamma"``, ``"vega"``,
        ``"rho"`` and ``"theta"`` that apply to the model. A name may also be:

        - a numeric parameter of the model, such as ``"v0"`` or ``"corr"``. If it has the same name
          as a Greek, put ``"model."`` before it, as in ``"model.rho"``;
        - two parameters, as in ``"spot*vol"``, for a second derivative;
        - one entry, such as ``"delta[1]"`` or ``"gamma[0,1]"``. With several assets, ``"delta"``,
          ``"gamma"`` and ``"vega"`` stand for all their entries.

    Notes
    -----
    The Greeks are plain partial derivatives, so vega and rho are per 1.00 of volatility or rate. A
    curve is shifted in parallel. Theta is per year of passing time: every date, pillar and dividend
    comes nearer, while today's prices stay the same. `Derivative` describes the method.

    With several payoffs, an output's name is the payoff's key or position, a full stop, and the
    Greek, as in ``"put.delta"``.

    Examples
    --------
    >>> import estimand as es
    >>> model = es.BlackScholes(spot=100, vol=0.25, rate=0.05, dividend=0.02)
    >>> asian = es.Option(model, es.Call(100, on=es.Average()), maturity=1.0, dates=12)
    >>> result = es.estimate(es.Greeks(asian), rtol=1e-4, seed=1)
    >>> result.names
    ('price', 'delta', 'gamma', 'vega', 'rho', 'theta')
    >>> print(f"{result['delta']:.3f} {result['gamma']:.4f} {result['vega']:.1f}")
    0.549 0.0248 23.3
    """

    contract: Contract
    names: str | tuple[str, ...]

    def __init__(self, contract: Contract, names: str | Iterable[str] = USUAL) -> None:
        if not isinstance(contract, Option | Bermudan | American):
            raise InvalidInput(
                f"contract must be an Option, a Bermudan or an American; got {contract!r:.120}. "
                "For any other problem, use Derivative."
            )
        if names is USUAL:
            names = _vocabulary(contract, USUAL).usual
        listed = tuple(names) if isinstance(names, Iterable) else (names,)
        if not listed or not all(isinstance(name, str) for name in listed):
            raise InvalidInput(f"names must be like 'delta' or ['price', 'vega']; got {names!r}.")
        self.__attrs_init__(contract, names if isinstance(names, str) else listed)
        if len(self._outputs) > MAX_GREEKS:
            raise InvalidInput(
                f"names stands for {len(self._outputs):,} Greeks, past the limit of {MAX_GREEKS:,}."
                " Leave out 'gamma', or ask for single ones, such as 'gamma[0,0]'."
            )

    @property
    def _asked(self) -> tuple[str, ...]:
        return (self.names,) if isinstance(self.names, str) else self.names

    @cached_property
    def _vocabulary(self) -> Vocabulary:
        return _vocabulary(self.contract, self._asked)

    @cached_property
    def _outputs(self) -> dict[str, Moves]:
        found = (self._vocabulary.outputs(name) for name in self._asked)
        return {name: moves for each in found for name, moves in each.items()}

    @property
    def output_names(self) -> tuple[Hashable, ...]:
        """The Greeks; those of each payoff in turn, if there are several."""
        if not isinstance(payoffs := self.contract.payoff, tuple):
            return tuple(self._outputs)
        keys = labels_of(payoffs) or range(len(payoffs))
        return tuple(f"{key}.{name}" for key in keys for name in self._outputs)

    @property
    def notes(self) -> tuple[str, ...]:
        rate, model = Parameter(self._vocabulary.rate or ""), self.contract.model
        coefficients = any(map(inspect.isroutine, settings_of(model).values()))
        if coefficients and any(rate in moves for moves in self._outputs.values()):
            return *self.contract.notes, "the rate moves in no function that the model was given"
        return self.contract.notes

    def _split_certain(self) -> tuple[NDArray[np.bool_], Sensitivities, Sensitivities] | None:
        option = self.contract
        if not isinstance(option, Option) or (split := option._known_outputs()) is None:
            return None
        certain = tuple(itertools.compress(option.payoffs, option._terms.each_certain))
        return (
            np.repeat(np.isnan(split[0]), len(self._outputs)),
            restated(self, contract=split[1]),
            restated(self, contract=restated(option, payoff=certain)),
        )

    @cached_property
    def _family(self) -> "_Bumps":
        parameters = tuple(dict.fromkeys(each for ms in self._outputs.values() for each in ms))
        rows = tuple(
            tuple(sorted(Counter(map(parameters.index, moves)).items()))
            for moves in self._outputs.values()
        )
        contract = _settled(self.contract)
        scales = _Scales(_held(contract), self._vocabulary)
        listed = not isinstance(self.names, str) or len(rows) > 1
        return _Bumps(contract, parameters, rows, tuple(map(scales.of, parameters)), listed)


def _held(contract: Contract) -> Option:
    """The contract without early exercise, which has its dates."""
    if isinstance(contract, American):
        return contract._at_maturity.european
    return contract.european if isinstance(contract, Bermudan) else contract


def _vocabulary(contract: Contract, names: tuple[str, ...]) -> Vocabulary:
    horizon = contract.maturity
    ages = horizon > 0 and ("theta" not in names or ageing.can_age(contract.model, horizon))
    return Vocabulary(contract.model, ages=ages)


def _settled(contract: Contract) -> Contract:
    """The contract with the choices made that a bump could otherwise change."""
    held, changes = _held(contract), dict[str, Any]()
    if (stepping := stepping_of(held)) is not None:
        if stepping.open and offers(held.model, ChoosesScheme):
            pair = held._date_to_date
            changes["model"] = pair[0].model if pair else held.model.for_refinement()
        elif not stepping.open and len(stepping.counts) == len(held.times):
            changes["steps"] = [count >> held.halvings for count in stepping.counts]
    return evolve(contract, **changes) if changes else contract


class _Scales:
    """For each parameter, a change over which an option's value may vary by its own size."""

    def __init__(self, option: Option, vocabulary: Vocabulary) -> None:
        self._option, self._vocabulary = option, vocabulary
        self._horizon = option.maturity or 1.0

    @cached_property
    def _spreads(self) -> tuple[Array, Array]:
        """Roughly each last price's standard deviation, and that over its size."""
        model = self._option.model
        times = np.linspace(0, self._option.times[-1] or self._horizon, _PROBE_STEPS + 1)
        prices = np.sort(_last_prices(model, times), axis=0)
        sizes, quarter = np.abs(model.initial_state[: model.assets]), _PROBE_PATHS // 4
        spreads = (prices[-quarter] - prices[quarter - 1]) / _NORMAL_QUARTILE_GAP
        still = _SPREAD_WITHOUT_NOISE * np.where(sizes > 0, sizes, 1.0)
        spreads = np.where(np.isfinite(spreads) & (spreads > 0), spreads, still)
        return spreads, spreads / np.maximum(sizes, spreads)

    def of(self, parameter: Parameter) -> float:
        """The scale of one parameter."""
        name, index = parameter
        if parameter == TIME:
            # The widest difference reaches 0.4 scales, and must stop short of the first event.
            return min(self._horizon, 2 * ageing.first_event(self._option) or self._horizon)
        if name == self._vocabulary.spot and (not index or index[0] < self._option.model.assets):
            return float(self._spreads[0][index[0] if index else 0])
        if name in _YIELDS:
            return float(self._spreads[1].mean()) / self._horizon
        if name in _CORRELATIONS:
            return _CORRELATION_SCALE
        return size_of(self._vocabulary.settings[name], index) or _SCALE_AT_ZERO


def _last_prices(model: Model, times: Array) -> Array:
    """Those of a few fixed paths, shape (paths, assets)."""
    times = np.union1d(times, [each for each in breakpoints_of(model) if each < times[-1]])
    grid = TimeGrid(times, np.array([times.size - 1]))
    half = Seed(("scales",)).generator().normal(size=(_PROBE_PATHS // 2, grid.steps, model.factors))
    with counting(_PROBE_PATHS), np.errstate(all="ignore"):
        states = model.simulate(model.initial_state[np.newaxis], grid, np.vstack([half, -half]))
    return states[:, 0, : model.assets]


@frozen(eq=False)
class _Bumps:
    """A contract under moved parameters."""

    contract: Contract
    moving: tuple[Parameter, ...]
    rows: tuple[Row, ...]
    scales: tuple[float, ...]
    listed: bool

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(map(str, self.moving))

    def moved(self, shifts: Shifts) -> Problem:
        if not shifts:
            return self.contract
        contract, by_parameter = self.contract, {self.moving[k]: shift for k, shift in shifts}
        if not isinstance(contract, Option):
            _refuse_change_of_sign(contract.model, by_parameter)
        with without_input_warnings():
            if (passed := by_parameter.pop(TIME, None)) is not None:
                return _aged(contract, passed)
            model = coupled(moved(contract.model, by_parameter), contract.model)
            return evolve(contract, model=model)


def _refuse_change_of_sign(model: Model, shifts: dict[Parameter, float]) -> None:
    """Make a difference one-sided if its step would take a rate or a yield across 0.

    Early exercise begins to pay there, and both a step and its double would average over that kink.
    A shift of up to twice the rate is only the doubled step's, which then shows the kink.
    """
    settings = settings_of(model)
    for (name, _), shift in shifts.items():
        if name in _YIELDS and not isinstance(value := settings[name], tuple | list | np.ndarray):
            today = float(value(0.0)) if isinstance(value, Curve) else value
            if today and shift / today < -2:
                raise InvalidInput(f"{name} would change its sign.")


def _aged(contract: Contract, passed: float) -> Contract:
    changes: dict[str, Any] = {
        "model": coupled(ageing.aged_model(contract.model, passed), contract.model),
        "payoff": ageing.aged_payoff(contract.payoff, passed),
        "maturity": ageing.aged_times((contract.maturity,), passed)[0],
    }
    if not isinstance(contract, American):
        changes["dates"] = ageing.aged_times(contract.times, passed)
    return evolve(contract, **changes)
