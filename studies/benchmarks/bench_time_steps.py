"""Heston's continuous-time prices to a tolerance, beside plain Monte Carlo on given steps."""

from harness import Scoreboard, best_times
from race import cases

import estimand as es
from estimand_smoothing_asgq import Smoothed

MODEL = es.Heston(**cases.HESTON["1"]._asdict())
SEEDS = (1, 2, 3)
METHODS = {"Sobol'": es.Multilevel(Smoothed("sobol")), "grid": es.Multilevel(Smoothed("asgq"))}

# Each price, and the fewest steps at which full truncation's bias is within half of 1e-3. That
# bias is 4.5% / steps for the digital and 16% / steps for the call.
CONTRACTS = {
    "digital": (es.DigitalCall(100), cases.HESTON_VALUES["1", True], 90),
    "call": (es.Call(100), cases.HESTON_VALUES["1", False], 320),
}


def runs(option, method, rtol, truth):
    def run():
        for seed in SEEDS:
            result = es.estimate(option, method, rtol=rtol, seed=seed, threads=1)
            if not result.converged or abs(result.value / truth - 1) > 2 * rtol:
                raise RuntimeError(f"{result} misses {truth} at rtol={rtol}.")

    return run


def against_monte_carlo(board, name, payoff, truth, steps):
    # Monte Carlo gets the whole tolerance for its sampling error, which flatters it. Its time is
    # linear in the paths, so a shorter run is timed and scaled by the square of its error.
    given, open_steps = es.Option(MODEL, payoff, 1.0, steps=steps), es.Option(MODEL, payoff, 1.0)

    def monte_carlo():
        return es.estimate(given, es.MonteCarlo(), n=2**18, seed=1, threads=1)

    plain = best_times(monte_carlo, rounds=3)[0] * (monte_carlo().error / (1e-3 * truth)) ** 2
    for label, method in METHODS.items():
        loose, tight = best_times(
            runs(open_steps, method, 1e-3, truth), runs(open_steps, method, 1e-4, truth), rounds=3
        )
        loose, tight = loose / len(SEEDS), tight / len(SEEDS)
        title = f"Heston {name}: Monte Carlo to 1e-3 / smoothed {label} to 1e-4"
        board.show(title, plain / tight, at_least=1, note=f"ours {1e3 * tight:.0f} ms")
        board.show(f"Heston {name}: smoothed {label} to 1e-3, ms", 1e3 * loose)


if __name__ == "__main__":
    board = Scoreboard("Time steps")
    for name, contract in CONTRACTS.items():
        against_monte_carlo(board, name, *contract)
    board.finish()
