import math

import estimand as es
from estimand import testing

from estimand_new_plugin import NewPlugin

MODEL = NewPlugin(spot=100, vol=20)


@testing.parametrize(MODEL)
def test_conforms(check):
    check()


def test_it_is_found_by_name():
    assert es.make("new-plugin", spot=100, vol=20) == MODEL


def test_a_call_at_the_money_has_its_known_price():
    call = es.Option(MODEL, es.Call(100), maturity=1.0)
    result = es.estimate(call, "monte-carlo", seed=1, confidence=0.99999)
    assert abs(result.value - 20 / math.sqrt(2 * math.pi)) <= result.error
