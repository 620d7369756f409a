"""Each hot kernel's time over its floor: raw random bits, a copy, or a matrix product.

Kernel and floor take turns on one block of 2^18 numbers, the size that a run uses. A ratio of 1
leaves nothing to gain. Above it is arithmetic, such as the series for exp, log and sin.
"""

from functools import partial

import numba
import numpy as np
from harness import Scoreboard, best_times
from race import cases
from race.ours import asian_option, heston_option

import estimand as es
from estimand.kernels.moments import block_moments
from estimand.kernels.variates import LANES, next_words, normal_quantile_in_place
from estimand.plugin import Noise, Seed, Span, exp_in_place
from estimand_lattice_qmc import Halton, Lattice, Sobol
from estimand_smoothing_asgq import Smoothed

DIM, POINTS = 64, 2**12
NUMBERS = DIM * POINTS
SEED = Seed((1,))
UNIFORMS = np.random.default_rng(1).random((DIM, POINTS))
NORMALS = np.random.default_rng(1).standard_normal((DIM, POINTS))
SCRATCH = np.empty((DIM, POINTS))
STATE = np.random.SFC64(1).random_raw((3, LANES))
ASIAN = cases.ASIAN._replace(dates=DIM)


@numba.njit  # Not cached, since it calls a kernel from another file.
def _raw_words(state, out):
    for counter in range(0, len(out), 2):
        next_words(state, counter, out[counter : counter + 2])


def bits():
    _raw_words(STATE, SCRATCH.view(np.uint64).reshape(-1, LANES))


def copy():
    np.copyto(SCRATCH, UNIFORMS)


def after_copy(in_place):
    """A kernel that overwrites its input is given a new one each time."""
    return lambda: (copy(), in_place(SCRATCH))


def compare(board, name, call, floor, count=NUMBERS, unit="a number", rounds=60):
    ours, least = best_times(call, floor, rounds=rounds)
    note = f"{1e9 * ours / count:.3g} against {1e9 * least / count:.3g} ns {unit}"
    board.show(name, ours / least, note=note)


def draw(sampler, noise):
    return partial(sampler.bind(noise, SEED), Span(0, 0, POINTS))


def variates(board):
    numpy_bits = partial(np.random.SFC64(1).random_raw, NUMBERS)
    compare(board, "Raw bits, 256 streams side by side / NumPy's one stream", bits, numpy_bits)
    compare(board, "Raw bits / a copy", bits, copy)
    compare(board, "Uniforms / raw bits", draw(es.Random(), Noise.uniforms(DIM)), bits)
    compare(board, "Normals / raw bits", draw(es.Random(), Noise.normals(DIM)), bits)
    for sampler in (Sobol(), Lattice(), Halton()):
        name = f"{type(sampler).__name__} points / a copy"
        compare(board, name, draw(sampler, Noise.uniforms(DIM)), copy)
    compare(
        board, "A copy and normal quantiles / a copy", after_copy(normal_quantile_in_place), copy
    )
    compare(board, "A copy and exp / a copy", after_copy(exp_in_place), copy)
    compare(board, "Four moments / a copy", partial(block_moments, UNIFORMS.reshape(1, -1)), copy)


def paths(board):
    options = {"Black-Scholes prices": asian_option(ASIAN)}
    for scheme in ("full-truncation", "qe", "ninomiya-victoir"):
        model = es.Heston(**cases.HESTON["2.6"]._asdict(), scheme=scheme)
        options[f"Heston's steps, {scheme}"] = es.Option(model, es.Call(100), 1, steps=DIM // 2)
    for name, option in options.items():
        model, normals = option.model, option.normals(NORMALS.T)
        call = partial(model.simulate, model.initial_state[np.newaxis], option.grid, normals)
        compare(board, f"{name} / a copy of their normals", call, copy)
    bridge, pca = (asian_option(ASIAN, name).normals for name in ("bridge", "pca"))
    compare(board, "Brownian bridge / a copy", partial(bridge, NORMALS.T), copy)
    product = partial(np.matmul, UNIFORMS[:, :DIM].copy(), NORMALS, out=SCRATCH)
    compare(board, "Principal components / a matrix product", partial(pca, NORMALS.T), product)


def least_squares(board):
    """The floor is a square matrix product with as many multiply-adds as the design has entries."""
    features = es.Legendre(5).bind(es.Integral(cases.sine, cases.SINE_DIM))
    points, entries = UNIFORMS[: cases.SINE_DIM].T, features.size * POINTS
    square = np.random.default_rng(1).random((round(entries ** (1 / 3)),) * 2)
    product = partial(np.matmul, square, square.copy(), out=np.empty_like(square))
    for name, call in (
        ("times a vector", partial(features.combine, points, np.ones((features.size, 1)))),
        ("transposed, times a vector", partial(features.correlate, points, np.ones((POINTS, 1)))),
    ):
        name = f"3,003 Legendre terms {name} / a matrix product"
        compare(board, name, call, product, entries, "an entry")
    rows = partial(features.matrix, points[: NUMBERS // features.size])
    compare(board, "3,003 Legendre terms, written out / a copy", rows, copy)


def whole_runs(board, blocks=32):
    def many_bits():
        for _ in range(blocks):
            bits()

    put = es.Bermudan(asian_option().model, es.Put(100), 1, DIM)
    for name, problem, method in (
        ("Heston's Euler paths", heston_option(steps=DIM // 2), es.MonteCarlo()),
        ("Asian call", asian_option(ASIAN), es.MonteCarlo()),
        ("Asian call, Sobol' and PCA", asian_option(ASIAN, "pca"), Sobol()),
        ("Asian call, smoothed Sobol'", asian_option(ASIAN), Smoothed("sobol")),
        ("Bermudan put, pricing paths", put, es.make("lsm", training=2**10)),
    ):
        run = partial(es.estimate, problem, method, n=blocks * POINTS, seed=1, threads=1)
        compare(
            board, f"A whole run: {name} / raw bits", run, many_bits, blocks * NUMBERS, rounds=5
        )


if __name__ == "__main__":
    scores = Scoreboard("Kernels over their floors, on one thread")
    for part in (variates, paths, least_squares, whole_runs):
        part(scores)
    scores.finish()
