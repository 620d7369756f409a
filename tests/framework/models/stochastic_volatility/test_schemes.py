"""The Heston schemes, against plain transcriptions, exact moments and published biases."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import estimand as es
from estimand.plugin import TimeGrid

EULER_PRICE = ["full-truncation", "partial-truncation", "reflection", "abr", "ou"]
SCHEMES = [*EULER_PRICE, "qe", "ninomiya-victoir"]
PAPER = (100, 0.04, 1, 0.0025, 0.1, -0.9)
PAPER_CALL, PAPER_DIGITAL = 6.33254176638, 0.514593386464
GRID = TimeGrid(np.array([0, 0.1, 0.4, 0.5, 1.0]), np.array([0, 2, 4]))


def normals(model, count=300, grid=GRID):
    return np.random.default_rng(0).normal(size=(count, grid.steps, model.factors))


def run(model, z, grid=GRID):
    return model.simulate(model.initial_state[np.newaxis], grid, z)


def gauss_prices(model, steps, strike=100.0, points=10):
    """A call and a digital, by Black's formula on a tensor rule over the variance's noise."""
    nodes, weights = special.roots_hermitenorm(points)
    index = np.indices((points,) * steps).reshape(steps, -1).T
    option = es.Option(model, es.Call(strike), 1.0, steps=steps)
    mean, variance = (part[:, 0] for part in option.conditional_law(nodes[index]))
    d = (mean + np.log(model.spot / strike)) / np.sqrt(variance)
    forward = model.spot * np.exp(mean + variance / 2)
    call = forward * special.ndtr(d + np.sqrt(variance)) - strike * special.ndtr(d)
    return np.array([call, special.ndtr(d), forward]) @ (weights / weights.sum())[index].prod(1)


def paper_step(name, model, v, dt, z):
    """Appendix C of Bayer et al.: the variance that the price sees, and the next one."""
    kappa, theta, xi = model.kappa, model.theta, model.xi
    if name == "abr":
        mean = theta + (v - theta) * np.exp(-kappa * dt)
        gamma = np.log1p(xi**2 * v * (1 - np.exp(-2 * kappa * dt)) / (2 * kappa * mean**2))
        return v, mean * np.exp(np.sqrt(gamma) * z - gamma / 2)
    used = np.abs(v) if name == "reflection" else np.maximum(v, 0)
    pulled = v if name == "partial-truncation" else used
    moved = v + kappa * (theta - pulled) * dt + xi * np.sqrt(used * dt) * z
    return used, np.abs(moved) if name == "reflection" else moved


@pytest.mark.parametrize("coordinates", ["log", "price"])
@pytest.mark.parametrize("name", EULER_PRICE[:4])
def test_the_papers_schemes_follow_their_formulas(name, coordinates):
    model = es.Heston(
        100, 0.04, 1.5, 0.03, 0.8, -0.6, rate=0.05, scheme=name, coordinates=coordinates
    )
    z = normals(model)
    price, v = np.full(len(z), 100.0), np.full(len(z), 0.04)
    for step, dt in enumerate(GRID.dt):
        used, v = paper_step(name, model, v, dt, z[:, step, 0])
        move = 0.05 * dt + np.sqrt(used * dt) * (z[:, step] @ [-0.6, 0.8])
        price *= np.exp(move - used * dt / 2) if coordinates == "log" else 1 + move
    np.testing.assert_allclose(run(model, z)[:, -1], np.c_[price, v], rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("rho", [-0.7, 0.4])
def test_qe_follows_andersen(rho):
    kappa, theta, xi = 1.5, 0.04, 0.7
    model = es.Heston(100, 0.04, kappa, theta, xi, rho, scheme="qe")
    z = normals(model)
    x, v, branches = np.zeros(len(z)), np.full(len(z), 0.04), set()
    for step, dt in enumerate(GRID.dt):
        decay = np.exp(-kappa * dt)
        mean = theta + (v - theta) * decay
        psi = xi**2 * (1 - decay) * (v * decay + theta * (1 - decay) / 2) / kappa / mean**2
        k2 = dt / 2 * (kappa * rho / xi - 0.5) + rho / xi
        k3 = dt / 2 * (1 - rho**2)
        load, low = k2 + k3 / 2, np.minimum(psi, 1.5)
        b2 = 2 / low - 1 + np.sqrt(2 / low * (2 / low - 1))
        a, p = mean / (1 + b2), (psi - 1) / (psi + 1)
        beta = (1 - p) / mean
        tail = np.maximum(np.log((1 - p) / special.ndtr(-z[:, step, 0])), 0) / beta
        moved = np.where(psi <= 1.5, a * (np.sqrt(b2) + z[:, step, 0]) ** 2, tail)
        quadratic = np.exp(load * b2 * a / (1 - 2 * load * a)) / np.sqrt(1 - 2 * load * a)
        moment = np.where(psi <= 1.5, quadratic, p + beta * (1 - p) / (beta - load))
        x += k2 * moved - np.log(moment) - k3 / 2 * v + np.sqrt(k3 * (v + moved)) * z[:, step, 1]
        v = moved
        branches |= set(psi <= 1.5)
    assert branches == {True, False}
    every_step = TimeGrid(GRID.times, np.arange(GRID.steps + 1))
    found = run(model, z, every_step)[:, -1]
    np.testing.assert_allclose(found, np.c_[100 * np.exp(x), v], 1e-9, 1e-12)


@pytest.mark.parametrize("scheme", ["qe", "ninomiya-victoir"])
def test_taking_the_price_noise_once_a_date_keeps_the_conditional_law(scheme):
    model = es.Heston(100, 0.04, 1.5, 0.04, 0.4, -0.7, scheme=scheme)
    z = np.zeros((GRID.steps + 1, GRID.steps, 2))
    z[:, :, 0], z[1:, :, 1] = normals(model)[0, :, 0], np.eye(GRID.steps)
    laws = []
    for grid in (GRID, TimeGrid(GRID.times, np.arange(GRID.steps + 1))):
        logs = np.log(run(model, z, grid)[:, np.isin(grid.observed, GRID.observed), 0])
        loadings = logs[1:] - logs[0]
        laws.append(np.vstack([logs[0], loadings.T @ loadings]))
    np.testing.assert_allclose(*laws, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize(
    ("name", "call", "digital"),
    [("full-truncation", 4.0797, 0.5402), ("abr", 5.7748, -0.9738), ("ou", 5.1943, -0.6954)],
)
def test_biases_match_an_independent_program(name, call, digital):
    # Per cent at four steps. Five standard errors: a false alarm once in 1,000 seeds.
    model = es.Heston(*PAPER, scheme=name, coordinates="price")
    option = es.Option(model, [es.Call(100), es.DigitalCall(100)], 1.0, steps=4)
    result = es.estimate(option, "sobol", n=2**18, seed=1)
    expected = np.array([PAPER_CALL, PAPER_DIGITAL]) * (1 + np.array([call, digital]) / 100)
    assert np.all(np.abs(result.value - expected) < 5 * result.stderr)
    assert np.all(result.stderr < 1e-3 * expected)


@pytest.mark.parametrize("parameters", [PAPER, (100, 0.04, 1, 0.06, 0.25, -0.5)])
def test_the_splitting_has_order_two_and_keeps_the_forward(parameters):
    model = es.Heston(*parameters, scheme="ninomiya-victoir")
    truth = es.exact(es.Option(model, es.Call(100), 1.0))
    coarse, fine = gauss_prices(model, 2, points=40), gauss_prices(model, 4, points=20)
    assert 3.3 < (coarse[0] - truth) / (fine[0] - truth) < 4.7
    assert fine[2] == pytest.approx(100, rel=1e-9)


@pytest.mark.parametrize("name", ["qe", "ninomiya-victoir"])
@pytest.mark.parametrize("xi", [0.0, 1e-9])
@pytest.mark.parametrize("kappa", [2.0, 0.0])
def test_no_division_by_a_vanishing_xi_or_kappa(name, xi, kappa):
    if name == "ninomiya-victoir" and xi and not kappa:
        with pytest.raises(es.Unsupported, match="qe"):
            es.Heston(100, 0.09, kappa, 0.04, xi, -0.7, scheme=name)
        return
    model = es.Heston(100, 0.09, kappa, 0.04, xi, -0.7, rate=0.05, scheme=name)
    result = es.estimate(es.Option(model, es.Call(100), 1.0), "sobol", rtol=2e-3, seed=1)
    assert abs(result.value - (12.2689090 if kappa else 14.2312548)) < 2 * result.error


@pytest.mark.parametrize("xi", [0.2, 0.4 / 3**0.5, 0.25])
def test_ou_with_several_processes_reaches_the_fourier_price(xi):
    model = es.Heston(100, 0.04, 1, 0.04, xi, -0.7, scheme="ou")
    option = es.Option(model, es.Call(100), 1.0, steps=16)
    result = es.estimate(option, es.Richardson("sobol"), n=2**16, seed=1)
    assert result.value == pytest.approx(es.exact(option), rel=4e-3)
    assert any("biased" in note for note in result.notes) == (xi == 0.25)


def test_fractional_ou_mixes_its_neighbours_and_cannot_claim_the_limit():
    model = es.Heston(100, 0.0, 1, 0.0125, 0.2, 0, scheme="ou")  # 1.25 processes
    one_step = TimeGrid(np.array([0.0, 1.0]), np.array([1]))
    variance = run(model, normals(model, 40_000, one_step), one_step)[:, 0, 1]
    assert variance.mean() == pytest.approx(1.25 * 0.01, rel=0.03)  # Five standard errors.
    with pytest.raises(es.Unsupported, match="scheme='auto'"):
        es.estimate(es.Option(model, es.Call(100), 1.0))


@pytest.mark.parametrize("name", [name for name in SCHEMES if name != "ou"])
def test_a_path_restarts_from_its_state(name):
    model = es.Heston(100, 0.04, 1.5, 0.04, 0.45, -0.7, rate=0.03, scheme=name)
    z = normals(model)
    whole = run(model, z)
    rest = model.simulate(whole[:, 1], TimeGrid(GRID.times[2:], np.array([2])), z[:, 2:])
    np.testing.assert_allclose(rest[:, 0], whole[:, 2], rtol=1e-11, atol=1e-15)
    np.testing.assert_array_equal(whole[:, 0], np.tile([100, 0.04], (len(z), 1)))


@pytest.mark.parametrize(
    "model",
    [
        *(es.Heston(100, 0.04, 1.5, 0.04, 0.45, -0.7, rate=0.03, scheme=s) for s in SCHEMES),
        es.Jacobi(100, 0.04, 0.5, 0.04, 0.6, -0.5, 1e-4, 0.08, dividend=0.02),
    ],
    ids=[*SCHEMES, "jacobi"],
)
def test_the_conditional_law_is_that_of_the_paths(model):
    z = normals(model)
    mean, variance = model.conditional_law(model.initial_state[np.newaxis], GRID, z[:, :, :-1])

    def returns(own):
        z[:, :, -1] = own
        return np.log(run(model, z)[:, :, 0] / 100)

    slopes = np.array([returns(unit) - returns(0) for unit in np.eye(GRID.steps)])
    assert model.conditionally_lognormal
    assert pickle.loads(pickle.dumps(model)) == model
    assert slopes.min() > -1e-14
    np.testing.assert_allclose(returns(0), mean, atol=1e-13)
    np.testing.assert_allclose((slopes**2).sum(axis=0), variance, atol=1e-13)
    np.testing.assert_allclose(returns(-2), mean - 2 * slopes.sum(axis=0), atol=1e-12)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    name=st.sampled_from(SCHEMES),
    v0=st.sampled_from([0, 1e-12, 0.04, 2]),
    kappa=st.sampled_from([0, 1e-10, 1, 60]),
    theta=st.sampled_from([0, 0.04, 1]),
    xi=st.sampled_from([0, 1e-8, 0.4, 5]),
    rho=st.sampled_from([-1, -0.5, 0, 0.9, 1]),
)
def test_every_admitted_model_gives_finite_paths(name, v0, kappa, theta, xi, rho):
    try:
        model = es.Heston(100, v0, kappa, theta, xi, rho, scheme=name)
    except es.Unsupported:
        assert name in ("ou", "ninomiya-victoir")
        return
    grid = TimeGrid(np.linspace(0, 0.1, 9), np.array([8]))
    states = run(model, normals(model, 64, grid), grid)
    assert np.isfinite(states).all()
    assert "truncation" in name or states.min() >= 0


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"xi": 0.5, "scheme": "ninomiya-victoir"}, "scheme='qe'"),
        ({"xi": 0.5, "scheme": "ou"}, "scheme='qe'"),
        ({"xi": 0.0, "scheme": "ou"}, "scheme='qe'"),
        ({"xi": 0.3, "scheme": "qe", "coordinates": "price"}, "coordinates='log'"),
        ({"xi": 0.3, "scheme": "ninomiya-victoir", "coordinates": "price"}, "coordinates='log'"),
    ],
)
def test_a_scheme_outside_its_domain_is_refused(settings, cure):
    with pytest.raises(es.Unsupported, match=cure):
        es.Heston(100, 0.04, 1, 0.04, rho=-0.7, **settings)


@pytest.mark.parametrize(
    ("xi", "steps", "scheme"),
    [(0.4, None, "ninomiya-victoir"), (0.41, None, "qe"), (0.4, 8, "auto")],
)
def test_auto_suits_the_ratio_only_when_the_steps_are_open(xi, steps, scheme):
    option = es.Option(es.Heston(100, 0.04, 1, 0.04, xi, -0.7), es.Call(100), 1.0, steps=steps)
    assert option.on_grid((4,)).model.scheme == scheme
