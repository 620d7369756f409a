"""Exact values with early exercise, on one Black-Scholes asset."""

import numpy as np
from attrs import evolve

from estimand.closed_forms.contracts import reads_last_price
from estimand.closed_forms.exact import closed_form
from estimand.closed_forms.free_boundary import american_value
from estimand.closed_forms.induction import backward_induction
from estimand.core.result import Value
from estimand.kernels.jit import Array
from estimand.models.black_scholes import BlackScholes
from estimand.options.american import American
from estimand.options.bermudan import Bermudan
from estimand.options.payoffs import StrikePayoff
from estimand.support.errors import Unsupported


@closed_form.register
def _early_exercise_value(option: Bermudan | American) -> Value:
    if option.constant and _dated(option).european.stepping is None:
        return option.evaluate(option.noise.centre[np.newaxis])[0]
    values = [_single_value(single) for single in option.singly()]
    return np.array(values) if isinstance(option.payoff, tuple) else values[0]


def _dated(option: Bermudan | American) -> Bermudan:
    return option if isinstance(option, Bermudan) else option.bermudan()


def _single_value(option: Bermudan | American) -> float:
    model, payoff = option.model, option.payoff
    dated = _dated(option)
    if not (
        isinstance(model, BlackScholes)
        and isinstance(payoff, StrikePayoff)
        and reads_last_price(dated.european, payoff)
    ):
        raise Unsupported(
            "Early exercise has an exact value only for a call, put or digital on one "
            "BlackScholes asset. For any other, use estimate with LSM(upper=True)."
        )
    if model.deterministic:
        return float(_early_exercise_value(evolve(option, model=evolve(model, scheme="exact"))))
    if isinstance(option, American):
        return american_value(model, payoff, option.maturity)

    def exercise(date: int, prices: Array) -> Array:
        return dated.exercise_value(date, prices[:, np.newaxis])

    return backward_induction(model, dated.times, exercise, payoff.strike)
