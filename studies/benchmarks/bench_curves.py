"""What curves of 20 pillars cost, against the flat model. Each run builds its model afresh."""

import time

import numpy as np
from harness import Scoreboard, best_times

import estimand as es

PILLARS = np.linspace(0.047, 1.0, 20)


def curve(level):
    return es.Curve(PILLARS, level * (1 + 0.2 * np.sin(7 * PILLARS)))


FLAT = {"vol": 0.25, "rate": 0.05, "dividend": 0.02}
CURVED = {name: curve(level) for name, level in FLAT.items()}


def one(market):
    return es.BlackScholes(100, **market)


def three(market):
    vols = [market["vol"], 0.2, 0.3]
    return es.BlackScholes([100] * 3, **{**market, "vol": vols}, corr=0.5)


def heston(market):
    return es.Heston(
        100, 0.04, 1.5, 0.04, 0.3, -0.7, rate=market["rate"], dividend=market["dividend"]
    )


ASIAN = es.Call(100, on=es.Average())
BARRIER = es.KnockOut(es.Call(100), below=85, continuous=True)
CASES = {
    "Call, no method named": (lambda m: es.Option(one(m), es.Call(100), 1), {"atol": 1e-3}),
    "Call, 10^6 random paths": (
        lambda m: es.Option(one(m), es.Call(100), 1),
        {"method": "random", "n": 10**6},
    ),
    "Asian on 50 dates": (lambda m: es.Option(one(m), ASIAN, 1, dates=50), {"atol": 1e-3}),
    "Best of three on 12 dates, 2^16 paths": (
        lambda m: es.Option(three(m), es.Call(100, on=es.Best()), 1, dates=12),
        {"method": "sobol", "n": 2**16},
    ),
    "Heston call": (lambda m: es.Option(heston(m), es.Call(100), 1), {"atol": 5e-3}),
    "Bermudan put on 12 dates": (lambda m: es.Bermudan(one(m), es.Put(100), 1, 12), {"atol": 5e-3}),
    "Continuous down-and-out call": (lambda m: es.Option(one(m), BARRIER, 1), {"rtol": 1e-3}),
    "American put": (lambda m: es.American(one(m), es.Put(100), 1), {"rtol": 5e-3}),
}


def main():
    board = Scoreboard("Curves of 20 pillars: times the flat model's time")
    for name, (build, settings) in CASES.items():
        flat, curved = best_times(
            *(
                lambda b=build, m=market, s=settings: es.estimate(b(m), **s, seed=1, threads=1)
                for market in (FLAT, CURVED)
            ),
            clock=time.process_time,
        )
        note = f"{1e3 * curved:.1f} ms against {1e3 * flat:.1f} ms"
        board.show(name, curved / flat, at_most=1.5, note=note)
    board.finish()


if __name__ == "__main__":
    main()
