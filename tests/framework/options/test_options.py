"""Four standard errors are exceeded 6e-5 of the time."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import estimand as es
from estimand.models.brownian import Construction
from estimand.plugin import TimeGrid

MODEL = es.BlackScholes(100, 0.2, rate=0.05)
WEEKS = [i / 52 for i in range(1, 14)]
WILD = es.BlackScholes(120, 0.5, rate=0.02)
SMILE = {"spot": 1, "v0": 0.04, "kappa": 0.5, "xi": 0.15, "rho": -0.5, "rate": 0.01}
STRIKES = [es.Call(math.exp(k)) for k in (-0.1, 0, 0.1)]
GBM = es.Diffusion(100, lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, rate=0.05)


def basket(assets, strike):
    model = es.BlackScholes(1, np.linspace(0.1, 0.5, assets), rate=0.01, corr=0.3)
    return es.Option(model, es.Call(strike, on=es.Basket([1 / assets] * assets)), 1)


VALUES = [
    (es.Option(WILD, es.Call(120, on=es.Average()), 0.25, dates=WEEKS), 7.434223),
    (
        es.Option(WILD, es.Call(120, on=es.Average()), 0.25, dates=[0, *WEEKS], construction="pca"),
        6.903207,
    ),
    (
        es.Option(MODEL, es.Call(100, on=es.Average()), 1, dates=50, construction="bridge"),
        5.85749314,
    ),
    (
        es.Option(
            es.BlackScholes([100] * 3, 0.2, rate=0.05, corr=1),
            es.Call(100, on=es.Basket([1 / 3] * 3)),
            1,
        ),
        10.4505836,
    ),
    (
        es.Option(es.BlackScholes([1] * 5, 0.2, rate=0.01), es.Put(1, on=es.Worst()), 1),
        0.2074698572,
    ),
    (basket(5, 1), 0.08676781),
    (basket(10, 1.1), 0.04162064),
    # Margrabe's exchange option is 100 (2 N(vol / 2) - 1), and the best of two is 100 more.
    (
        es.Option(
            es.BlackScholes([100, 100], 0.4, corr=0.5),
            [es.Call(0, on=es.Basket([1, -1])), es.Call(0, on=es.Best())],
            1,
        ),
        [15.8519419, 115.8519419],
    ),
    (
        es.Option(es.BlackScholes(100, 0.4), [es.DigitalCall(100), es.DigitalPut(100)], 1),
        [0.4207403, 0.5792597],
    ),
    (
        es.Option(es.BlackScholes(100, 0.4, scheme="euler"), es.DigitalCall(100), 1, steps=4),
        0.4207403 * 1.047294,
    ),
    (
        es.Option(es.Heston(theta=0.01, **SMILE), STRIKES, 1 / 12, steps=100),
        [0.0970045222, 0.0232134104, 0.0007901981],
    ),
    (
        es.Option(
            es.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9, coordinates="price"),
            es.Call(100),
            1,
            steps=2,
        ),
        6.3325418 * 1.094539,
    ),
    (
        es.Option(
            es.Jacobi(theta=0.04, v_min=1e-4, v_max=0.08, **SMILE), STRIKES, 1 / 12, steps=100
        ),
        [0.0969331, 0.0234182, 0.0009348],
    ),
]


@pytest.mark.parametrize(("option", "truth"), VALUES)
def test_prices_meet_their_references(option, truth):
    result = es.estimate(option, "random", n=2**18, seed=1)
    assert np.all(np.abs(result.value - np.asarray(truth)) < 4 * result.stderr)


@pytest.mark.parametrize("method", [None, "random", es.MCLS(es.Polynomials(3)), es.TensorGauss(5)])
@pytest.mark.parametrize(
    ("option", "truth"),
    [
        (es.Option(MODEL, es.Call(90, on=es.Average()), 1, dates=[0]), 9.512294),
        (es.Option(MODEL, [es.Call(k) for k in (90, 100, 110)], 0), [10, 0, 0]),
        (es.Option(es.Heston(100, 0.04, 1, 0.04, 1, 0), es.Put(110), 0, dates=5), 10),
        (
            es.Option(
                es.BlackScholes(100, 0, rate=0.05, dividend=0.02), [es.Call(102), es.Put(102)], 1
            ),
            [0.9944660, 0],
        ),
        (es.Option(MODEL, es.KnockOut(es.Call(90), below=100), 1, dates=[0, 0.5, 1]), 0),
    ],
)
def test_a_certain_payoff_is_exact_under_every_method(option, truth, method):
    result = es.estimate(option, method, rtol=1e-3)
    assert result.value == pytest.approx(truth, abs=1e-6)
    assert result.converged
    assert np.all(result.error == 0)


def test_payoffs_follow_their_definitions():
    paths = np.array([[[1.0, 4.0], [2.0, 8.0]], [[3.0, 3.0], [3.0, 3.0]]])
    assert es.Average()(paths) == pytest.approx([3.75, 3])
    assert es.GeometricAverage()(paths) == pytest.approx([8**0.5, 3])
    assert es.DigitalPut(3, on=es.Worst())(paths).tolist() == [1, 0]
    assert es.KnockOut(es.Call(1, on=es.Best()), above=8)(paths).tolist() == [0, 2]
    assert es.KnockOut(lambda p: p[:, 0], below=1)(paths).tolist() == [[0, 0], [3, 3]]


def test_a_diffusion_repeats_the_built_in_euler_scheme():
    euler = es.BlackScholes(100, 0.2, rate=0.05, scheme="euler")
    options = (
        es.Option(m, es.Call(100, es.Average()), 1, dates=[0, 0.3, 1], steps=7)
        for m in (GBM, euler)
    )
    first, second = (es.estimate(option, "random", n=1000, seed=1) for option in options)
    assert first.value == pytest.approx(second.value, rel=1e-12)
    assert "time-step bias" in str(first)


def test_a_diffusion_may_mix_factors_and_depend_on_time():
    loading = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, 3.0]])
    model = es.Diffusion([0, 0], lambda t, x: t, lambda t, x: np.tile(loading, (len(x), 1, 1)))
    option = es.Option(model, lambda paths: paths[:, -1].prod(axis=1), 1, steps=2)
    assert es.estimate(option, es.TensorGauss(3)).value == pytest.approx(2 + 0.25**2)


@pytest.mark.parametrize(
    ("drift", "message"), [(lambda t, x: x.T, "shape"), (lambda t, x: np.sqrt(-x), "nan at")]
)
def test_a_faulty_drift_is_reported(drift, message):
    option = es.Option(
        es.Diffusion([1, 2], drift, lambda t, x: x), es.Call(1, es.Best()), 1, steps=2
    )
    with pytest.raises(es.EvaluationError, match=f"drift.*{message}"):
        es.estimate(option, "random")


@given(
    st.sampled_from(["increments", "bridge", "pca"]),
    st.lists(st.floats(1e-3, 1), min_size=1, max_size=19)
    | st.sampled_from([[0.1] * 7, [0.1] * 600]),
    st.sampled_from([[1.0], [0.01, 1.0]]),
)
def test_every_construction_is_orthogonal(name, gaps, variances):
    grid = TimeGrid(np.cumsum([0, *gaps]), np.array([len(gaps)]))
    dim = len(gaps) * len(variances)
    matrix = Construction(name, grid, np.array(variances)).normals(np.eye(dim)).reshape(dim, dim)
    assert np.abs(matrix @ matrix.T - np.eye(dim)).max() < 1e-10


@pytest.mark.parametrize("times", [np.arange(1, 9) / 8, np.array([0.1, 0.15, 0.6, 1.0])])
def test_pca_gives_the_principal_components_in_order(times):
    grid = TimeGrid(np.append(0, times), np.array([len(times)]))
    normals = Construction("pca", grid, np.ones(1)).normals(np.eye(len(times)))[:, :, 0]
    carried = np.sum(np.cumsum(normals * np.sqrt(grid.dt), axis=1) ** 2, axis=1)
    assert carried == pytest.approx(np.linalg.eigvalsh(np.minimum.outer(times, times))[::-1])


def test_lists_scalars_and_pandas_objects_mean_the_same():
    plain = es.BlackScholes((1.0, 2.0), (0.25, 0.5), corr=((1, 0.5), (0.5, 1)))
    mixed = es.BlackScholes(
        pd.Series([1, 2], index=[7, 3]), np.float32([0.25, 0.5]), corr=pd.DataFrame(plain.corr)
    )
    option = es.Option(
        mixed, es.Put(np.int64(1), es.Best()), np.float32(1), dates=pd.Series([0.5, 1]), steps=1e1
    )
    assert option == es.Option(plain, es.Put(1, es.Best()), 1, dates=[0.5, 1], steps=10)
    assert option == pickle.loads(pickle.dumps(option)) == eval(repr(option), dict(vars(es)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: es.BlackScholes(-1, 0.2), "spot"),
        (lambda: es.BlackScholes(1, [0.2, math.nan]), r"vol\[1\]"),
        (lambda: es.BlackScholes(1, "0.2"), "vol"),
        (lambda: es.BlackScholes(1, 0.2, rate=math.inf), "rate"),
        (lambda: es.BlackScholes([1, 1], [0.2] * 3), "spot has 2, vol has 3"),
        (lambda: es.BlackScholes([1] * 3, 0.2, corr=-0.9), "smallest eigenvalue is -0.8"),
        (lambda: es.BlackScholes(1, 0.2, corr=[[1, 2], [2, 1]]), "smallest eigenvalue is -1"),
        (lambda: es.BlackScholes(1, 0.2, corr=[[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: es.BlackScholes(1, 0.2, scheme="eulr"), "Did you mean 'euler'"),
        (lambda: es.Heston(1, -0.1, 1, 1, 1, 0), "v0"),
        (lambda: es.Heston(1, 0.1, -1, 1, 1, 0), "kappa"),
        (lambda: es.Heston(1, 0.1, 1, 1, -1, 0), "xi"),
        (lambda: es.Heston(1, 0.1, 1, 1, 1, 1.1), "rho"),
        (lambda: es.Heston(1, 0.1, 1, 1, 1, 0, scheme="full"), "scheme"),
        (lambda: es.Jacobi(1, 0.5, 1, 0.04, 1, 0, 0.01, 0.1), "v0"),
        (lambda: es.Call(math.nan), "strike"),
        (lambda: es.Call(1, on=es.Average), r"call Average\("),
        (lambda: es.KnockOut(es.Call(1)), "barrier"),
        (lambda: es.Option(MODEL, es.Call(1), -1), "maturity"),
        (lambda: es.Option(MODEL, [], 1), "payoff"),
        (lambda: es.Option(MODEL, es.Call(1), 1, dates=[]), "dates"),
        (lambda: es.Option(MODEL, es.Call(1), 1, dates=[-0.1]), "dates"),
        (lambda: es.Option(MODEL, es.Call(1), 1, dates=[0.5, 0.2]), "dates must increase"),
        (lambda: es.Option(MODEL, es.Call(1), 1, dates=[2]), "maturity"),
        (lambda: es.Option(MODEL, es.Call(1), 1, steps=10**9), "steps"),
        (lambda: es.Option(MODEL, es.Call(1, es.Basket([1, 1])), 1), "weights"),
        (lambda: es.Option(es.BlackScholes([1, 1], 0.2), es.Call(1), 1), "on="),
    ],
)
def test_bad_contracts_are_refused_by_name(build, message):
    with pytest.raises(es.InvalidInput, match=message):
        build()
