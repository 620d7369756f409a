"""A kink that the function does not declare, on which a grid's rules can agree by chance."""

import numpy as np
import pytest
from scipy import integrate, stats

import estimand as es


@pytest.mark.filterwarnings("ignore::estimand.AccuracyWarning")
@pytest.mark.parametrize("law", [stats.lomax(3.2), stats.lognorm(1), stats.gamma(2), stats.norm(3)])
@pytest.mark.parametrize("share", [0.1, 0.25, 0.33, 0.49, 0.72])
@pytest.mark.parametrize("rtol", [5e-2, 5e-3])
def test_the_bar_of_a_loss_over_a_deductible_holds(law, share, rtol):
    deductible = law.ppf(share)
    problem = es.Expectation(lambda x: np.maximum(x[:, 0] - deductible, 0), law)
    result = es.estimate(problem, "asgq", rtol=rtol, n=20_000)
    truth = integrate.quad(law.sf, deductible, np.inf)[0]
    assert result.warnings or abs(result.value - truth) <= result.error
    assert result.converged or rtol < 5e-2
