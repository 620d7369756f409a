"""Bermudan options: QuantLib's engine on as many paths as ours, and the width of both bounds."""

from harness import Scoreboard, best_times
from race import cases, ours, with_quantlib

import estimand as es
from estimand_lsm import LSM

PATHS = 10**5


def main():
    board = Scoreboard("Bermudan options")
    our_time, their_time = best_times(
        lambda: ours.put(1, PATHS, PATHS), lambda: with_quantlib.put(1, PATHS, PATHS), rounds=2
    )
    note = f"{1e3 * our_time:.0f} ms against {1e3 * their_time:.0f} ms"
    name = "Put, 10^5 + 10^5 paths each: times faster"
    board.show(name, their_time / our_time, at_least=10, note=note)

    for name, option, truth, width in (
        ("Put", ours.put_option(), cases.PUT_VALUE, 0.02),
        ("Max-call", ours.max_call_option(), cases.MAX_CALL_VALUE, 0.06),
    ):
        result = es.estimate(option, LSM(upper=True), n=10**6, seed=1, threads=1)
        low, high = result.interval
        note = f"[{low:.4f}, {high:.4f}] around {truth:.4f}, in {result.seconds:.1f} s"
        board.show(f"{name}, n = 10^6: the interval's width", high - low, at_most=width, note=note)
    board.finish()


if __name__ == "__main__":
    main()
