"""Random paths of an option's model, forwards and backwards."""

import functools
import math
from collections.abc import Iterator

import numpy as np

import estimand as es
from estimand.plugin import (
    Array,
    Noise,
    Run,
    Seed,
    Span,
    Spans,
    TimeGrid,
    block_size,
    counting,
    kernel,
    paths_first,
)
from estimand_lsm._fitting.martingale import period_shocks
from estimand_lsm._shortcuts.lognormal import period_laws

Backwards = Iterator[tuple[Array, Array]]
"""From the last date to the first: the states, shape (n, variables), and the shocks that led to
them, shape (factors, n)."""

_RANDOM = es.Random()
_normal_noise = functools.lru_cache(maxsize=16)(Noise.normals)  # Every date asks for one.


def random_normals(seed: Seed, count: int, steps: int, factors: int) -> Array:
    """Independent standard normals, shape (count, steps, factors)."""
    if not steps * factors:
        return np.zeros((count, steps, factors))
    points = _RANDOM.bind(_normal_noise(steps * factors), seed)(Span(0, 0, count)).points
    return paths_first(points.T.reshape(steps, factors, count))


def forwards(
    option: es.Bermudan, seed: Seed, count: int, starts: Array | None = None
) -> Iterator[tuple[Array, Array]]:
    """Yield each date's states, shape (count, variables), and the shocks that led to them."""
    model = option.model
    states = np.tile(model.initial_state[:, np.newaxis], count).T if starts is None else starts
    for date, leg in enumerate(option.legs):
        normals = random_normals(seed.child(date), count, leg.steps, model.factors)
        with counting(0 if date else count):  # A path counts once, where it starts.
            states = option.advance(date, states, normals)
        yield states, period_shocks(normals)


def leg_width(option: es.Bermudan) -> int:
    """The numbers that one path holds on its way from one date to the next."""
    model = option.model
    return max(leg.steps for leg in option.legs) * model.factors + model.initial_state.size


def held_numbers(option: es.Bermudan) -> int:
    """The numbers that `backwards` holds for each path."""
    each = option.model.initial_state.size + option.model.factors
    return each * (len(option.times) if _clock(option) is None else 2)


def backwards(option: es.Bermudan, run: Run, count: int, origins: Array | None = None) -> Backwards:
    """Walk `count` paths backwards, by a Brownian bridge if the model allows, else from a store.

    They start from the model's own state, or from the `origins`, shape (m, variables), in turn.
    """
    if (clock := _clock(option)) is not None:
        return _bridged(option, clock, run.seed, count, _in_turn(origins, 0, count))
    return _stored(option, run, count, origins)


def _in_turn(origins: Array | None, first: int, count: int) -> Array | None:
    if origins is None:
        return None
    return origins.T.take(np.arange(first, first + count), axis=1, mode="wrap").T


def _clock(option: es.Bermudan) -> Array | None:
    """The time, at 0 and on each date, by which all log-prices are one Brownian motion; or None."""
    if (laws := period_laws(option)) is None:
        return None
    totals = np.cumsum(laws[1], axis=0)
    clock = totals.sum(axis=1)
    if not np.allclose(totals * clock[-1], np.outer(clock, totals[-1]), rtol=1e-9, atol=0):
        return None
    return np.append(0.0, clock)


def _bridged(
    option: es.Bermudan, clock: Array, seed: Seed, count: int, starts: Array | None
) -> Backwards:
    model, times = option.model, (0.0, *option.times)
    start, end = model.initial_state[np.newaxis] if starts is None else starts, np.array([1])

    def draw(date: int) -> Array:
        return period_shocks(random_normals(seed.child(date), count, 1, model.factors))

    motion = draw(len(times))  # Brownian motion over the root of its time: always standard normal.
    for date in reversed(range(len(times) - 1)):
        earlier, now = clock[date : date + 2].tolist()
        grid = TimeGrid(np.array([0.0, times[date + 1]]), end)
        with counting(count if date == len(times) - 2 else 0):  # A path counts where it starts.
            states = model.simulate(start, grid, paths_first(motion[np.newaxis]))[:, 0]
        kept = math.sqrt(earlier / now) if now else 0.0
        shocks = draw(date)
        _rotate_in_place(motion.reshape(-1), shocks.reshape(-1), kept)
        yield states, shocks


@kernel
def _rotate_in_place(motion: Array, fresh: Array, kept: float) -> None:
    """Take the motion one date back, and leave the increment since then in `fresh`."""
    rest = math.sqrt(1 - kept * kept)
    for i in range(motion.size):
        later, noise = motion[i], fresh[i]
        motion[i], fresh[i] = kept * later + rest * noise, rest * later - kept * noise


def _stored(option: es.Bermudan, run: Run, count: int, origins: Array | None) -> Backwards:
    model, seed, dates = option.model, run.seed, len(option.times)
    variables = model.initial_state.size
    store = np.empty((dates, variables + model.factors, count))

    def simulate(span: Span) -> tuple[Span, Array]:
        starts = _in_turn(origins, span.start, span.size)
        walk = forwards(option, seed.child(span.start), span.size, starts)
        return span, np.array([np.vstack([states.T, shocks]) for states, shocks in walk])

    block = block_size(max(leg_width(option), store[:, :, 0].size // 4))
    for span, part in run.map(simulate, Spans(0, count, block)):
        store[:, :, span.start : span.start + span.size] = part
    for rows in store[::-1]:
        yield rows[:variables].T, rows[variables:]
