"""Low-discrepancy points, lattice construction and an Asian call, beside SciPy and QMCPy."""

import qmcpy
from harness import Scoreboard, best_times
from race import cases, with_qmcpy
from race.ours import asian_option
from scipy.stats import qmc

import estimand as es
from estimand_lattice_qmc import Halton, Lattice, Sobol, cbc

DIM, POINTS = 50, 2**16
TOLERANCE = 1e-4
SEEDS = (1, 2, 3)

asian = asian_option(construction="pca")


def per_coordinate(seconds, points=POINTS):
    return f"ours {1e9 * seconds / points / DIM:.2f} ns a coordinate"


def points(board):
    ours, *peers = best_times(
        lambda: Sobol().points(POINTS, DIM, seed=1),
        lambda: qmc.Sobol(DIM, rng=1).random(POINTS),
        lambda: qmcpy.DigitalNetB2(DIM, seed=1, order="GRAY")(POINTS),
        rounds=15,
    )
    name = "Scrambled Sobol' points, d = 50: faster of SciPy, QMCPy / ours"
    board.show(name, min(peers) / ours, at_least=2, note=per_coordinate(ours))
    ours, peer = best_times(
        lambda: Lattice(tent=False).points(POINTS, DIM, seed=1),
        lambda: qmcpy.Lattice(DIM, seed=1, order="LINEAR")(POINTS),
    )
    name = "Shifted lattice points, d = 50: QMCPy / ours"
    board.show(name, peer / ours, at_least=10, note=per_coordinate(ours))
    ours, peer = best_times(
        lambda: Halton().points(2**13, DIM, seed=1),
        lambda: qmc.Halton(DIM, rng=1).random(2**13),
        rounds=3,
    )
    name = "Scrambled Halton points, d = 50: SciPy / ours"
    board.show(name, peer / ours, note=per_coordinate(ours, 2**13))


def asian_call(board):
    values = {"ours": [], "QMCPy": []}

    def ours():
        for seed in SEEDS:
            estimate = es.estimate(asian, Sobol(), atol=TOLERANCE, seed=seed, threads=1)
            values["ours"].append(estimate.value)

    def peer():
        for seed in SEEDS:
            values["QMCPy"].append(with_qmcpy.asian(seed, TOLERANCE, control=False)[0])

    our_time, peer_time = best_times(ours, peer, rounds=1)
    name = "Asian call to 1e-4, PCA, no control, three seeds: QMCPy / ours"
    board.show(name, peer_time / our_time, at_least=4, note=f"ours {our_time / len(SEEDS):.2f} s")
    for who, found in values.items():
        worst = max(abs(value - cases.ASIAN_VALUE) for value in found)
        board.show(f"  largest error over the tolerance, {who}", worst / TOLERANCE, at_most=2)


def set_up(board):
    (seconds,) = best_times(lambda: cbc(2**20, 100), rounds=1)
    board.show("cbc with n = 2^20, d = 100: seconds", seconds, at_most=10)
    quasi, plain = best_times(
        *(
            lambda name=name: es.estimate(asian, name, n=2048, seed=1, threads=1)
            for name in ("sobol", "random")
        ),
        rounds=50,
    )
    name = "Asian call on 2,048 points: 16 Sobol' replicates / plain Monte Carlo"
    board.show(name, quasi / plain, note=f"ours {1e3 * quasi:.2f} ms")


if __name__ == "__main__":
    scores = Scoreboard("Quasi-Monte Carlo, on one thread")
    points(scores)
    asian_call(scores)
    set_up(scores)
    scores.finish()
