"""Exact values with early exercise, on one Black-Scholes asset."""

import numpy as np
from attrs import evolve

from estimand.closed_forms.contracts import reads_last_price
from estimand.closed_forms.exact import closed_form
from estimand.closed_forms.induction import backward_induction
from estimand.core.result import Value
from estimand.kernels.jit import Array
from estimand.models.black_scholes import BlackScholes
from estimand.options.bermudan import Bermudan
from estimand.options.payoffs import StrikePayoff
from estimand.support.errors import Unsupported


@closed_form.register
def _bermudan_value(option: Bermudan) -> Value:
    if option.constant and option.european.stepping is None:
        return option.evaluate(option.noise.centre[np.newaxis])[0]
    model, values = option.model, []
    for single in option.singly():
        payoff = single.payoff
        # LogNormal gives the law at each time, but not that the increments are independent.
        if not (
            isinstance(model, BlackScholes)
            and isinstance(payoff, StrikePayoff)
            and reads_last_price(option.european, payoff)
        ):
            raise Unsupported(
                "A Bermudan has an exact value only for a call, put or digital on one "
                "BlackScholes asset. For any other, use estimate with LSM(upper=True)."
            )
        if model.deterministic:
            values.append(_bermudan_value(evolve(single, model=evolve(model, scheme="exact"))))
        else:
            values.append(_backward_induction(single, model, payoff.strike))
    return np.array(values) if isinstance(option.payoff, tuple) else values[0]


def _backward_induction(option: Bermudan, model: BlackScholes, strike: float) -> float:
    def exercise(date: int, prices: Array) -> Array:
        return option.exercise_value(date, prices[:, np.newaxis])

    return backward_induction(model, option.times, exercise, strike)
