import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special

import estimand as es
from estimand.models.capabilities import CharacteristicFunction, LogMoments, PriceMoments
from estimand.plugin import offers

PAPER = es.Heston(1, 0.04, 0.5, 0.01, 0.15, -0.5, rate=0.01)
JACOBI = es.Jacobi(1, 0.04, 0.5, 0.04, 0.15, -0.5, 1e-4, 0.08, rate=0.01)


def standardisation(model, time):
    mean = model.log_moments(time, 1)[1]
    return mean, model.log_moments(time, 2, mean)[2] ** 0.5


def textbook_transform(model, time, z):
    kappa, theta, xi, rho = map(mp.mpf, (model.kappa, model.theta, model.xi, model.rho))
    b = kappa - rho * xi * z
    d = mp.sqrt(b * b - xi * xi * (z * z - z))
    sinh, cosh = mp.sinh(d * time / 2) / d, mp.cosh(d * time / 2)
    level = kappa * theta / xi**2 * (b * time - 2 * mp.log(cosh + b * sinh))
    start = model.v0 * (z * z - z) * sinh / (cosh + b * sinh)
    return mp.exp(z * model.rate * time + level + start)


def riccati_transform(model, time, z):
    def slopes(_, state):
        pull = model.kappa - model.rho * model.xi * z
        b = state[1]
        return model.kappa * model.theta * b, (z * z - z) / 2 - pull * b + (model.xi * b) ** 2 / 2

    path = integrate.solve_ivp(slopes, (0, time), [0j, 0j], "DOP853", rtol=1e-12, atol=1e-14)
    return np.exp(z * model.rate * time + path.y[0, -1] + model.v0 * path.y[1, -1])


@pytest.mark.parametrize("model", [PAPER, JACOBI])
@pytest.mark.parametrize("protocol", [LogMoments, PriceMoments, CharacteristicFunction])
def test_the_protocols_are_offered(model, protocol):
    assert offers(model, protocol)


@pytest.mark.parametrize(
    ("model", "time"),
    [
        (PAPER, 1 / 12),
        (PAPER, 1e-4),
        (es.Heston(1, 0.04, 0, 0.01, 0.5, -0.9), 1),
        (es.Heston(1, 0, 2, 0.04, 0.3, 1), 0.5),
        (es.Heston(1, 0.09, 0.5, 0.09, 1.5, -0.7), 15),
        (es.Heston(1, 0.5, 200, 0.0025, 0.4, 0.3, rate=0.05), 3),
    ],
)
def test_heston_moments_match_the_derivatives_of_the_transform(model, time):
    mean, sd = standardisation(model, time)
    with mp.workdps(120):
        # Cauchy's formula on a small circle gives the Taylor coefficients.
        circle = [mp.expjpi(mp.mpf(j) / 16) / 1000 for j in range(32)]
        values = [textbook_transform(model, time, z / sd) / mp.exp(z / sd * mean) for z in circle]
        truth = [
            float(mp.factorial(k) * mp.fdot(values, [z**-k for z in circle]).real / 32)
            for k in range(21)
        ]
    moments = model.log_moments(time, 20, mean, sd)
    assert moments == pytest.approx(truth, rel=2e-13, abs=1e-14)


@pytest.mark.parametrize("time", [1e-4, 1 / 12, 5])
@pytest.mark.parametrize("kappa", [0, 2])
@pytest.mark.parametrize("bounds", [(), (0.01, 0.2)])
def test_a_variance_without_noise_gives_normal_moments(time, kappa, bounds):
    model = (es.Jacobi if bounds else es.Heston)(1, 0.09, kappa, 0.04, 0, -0.7, *bounds, rate=0.05)
    variance = time * (0.04 + 0.05 * special.exprel(-kappa * time))
    moments = model.log_moments(time, 24, 0.05 * time - variance / 2, variance**0.5)
    even = np.cumprod([1.0, *range(1, 24, 2)])
    assert moments[::2] == pytest.approx(even, rel=1e-13)
    assert np.abs(moments[1::2] / even[1:]).max() < 1e-13


def test_at_time_zero_the_return_is_zero():
    assert PAPER.log_moments(0, 3, 1.0, 0.5) == pytest.approx([1, -2, 4, -8], rel=1e-14)
    assert JACOBI.price_moments(0, np.array([[3]])) == pytest.approx([1])


def test_a_caller_cannot_spoil_the_cache():
    PAPER.log_moments(1, 2)[:] = 0
    assert PAPER.log_moments(1, 2)[0] == 1


@pytest.mark.parametrize(
    ("arguments", "name"),
    [((-1, 2), "time"), ((1, 65), "degree"), ((1, 2, np.nan), "centre"), ((1, 2, 0, 0), "scale")],
)
def test_bad_arguments_are_named(arguments, name):
    with pytest.raises(es.InvalidInput, match=name):
        PAPER.log_moments(*arguments)


@pytest.mark.parametrize("frequencies", [np.ones((3, 2)), [[np.nan]], [["1"]]])
def test_bad_frequencies_are_named(frequencies):
    with pytest.raises(es.InvalidInput, match="frequencies"):
        PAPER.characteristic_function(1, frequencies)


@pytest.mark.parametrize(
    ("kappa", "xi", "rho", "time"),
    [
        (0.5, 1.5, -0.7, 15),
        (0.1, 2, 0.9, 10),
        (0, 0, 0.3, 1),
        (0, 0.5, -1, 2),
        (2, 0, -0.7, 1),
        (2, 1e-9, -0.7, 1),
        (1e-12, 1e-10, 0.5, 1),
        (1e-200, 1e-170, 0.5, 1),
        (0.5, 1, 1, 3),
    ],
)
def test_heston_characteristic_function_solves_its_equation(kappa, xi, rho, time):
    model = es.Heston(1, 0.09, kappa, 0.06, xi, rho, rate=0.03)
    u = np.array([0, 1e-8, 0.7, -3, 11, -1j, 0.01 - 1j, 4 - 1j, 2 - 0.5j])
    truth = [riccati_transform(model, time, 1j * each) for each in u]
    assert model.characteristic_function(time, u[:, None]) == pytest.approx(truth, abs=1e-10)


@pytest.mark.parametrize(("rho", "power"), [(0.9, 2), (-0.3, 5), (-0.5, -2), (1.0, 3)])
def test_heston_price_moments_are_finite_until_they_explode(rho, power):
    model = es.Heston(1, 0.04, 0.2, 0.04, 1.0, rho)
    pull, source = 0.2 - rho * power, power * (power - 1) / 2
    explosion = integrate.quad(lambda b: 1 / (source - pull * b + b * b / 2), 0, np.inf)[0]
    exponents = np.array([[0], [1], [power]])
    truth = riccati_transform(model, 0.9 * explosion, power).real
    assert model.price_moments(0.9 * explosion, exponents) == pytest.approx([1, 1, truth], rel=1e-9)
    for factor in (1.0001, 3, 100):
        assert model.price_moments(factor * explosion, exponents).tolist() == [1, 1, np.inf]


@pytest.mark.parametrize(
    ("model", "time"), [(JACOBI, 1 / 12), (es.Jacobi(1, 0.02, 2, 0.1, 1, 0.6, 0.01, 0.3), 1)]
)
def test_jacobi_transforms_sum_the_series_of_its_log_moments(model, time):
    series = np.polynomial.Polynomial(model.log_moments(time, 40) / special.factorial(range(41)))
    powers = np.array([[-2], [0], [1], [2], [3]])
    assert model.price_moments(time, powers) == pytest.approx(series(powers[:, 0]), rel=1e-12)
    assert model.characteristic_function(time, powers) == pytest.approx(
        series(1j * powers[:, 0]), abs=1e-12
    )


def test_a_jacobi_price_moment_that_does_not_converge_is_refused():
    with pytest.raises(es.Unsupported, match="v_max"):
        es.Jacobi(1, 0.04, 0.5, 0.04, 0.05, -0.5, 0, 4).price_moments(5, np.array([[20]]))
