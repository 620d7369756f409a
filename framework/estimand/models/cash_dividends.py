"""Dividends that are fixed in cash."""

import reprlib
from typing import Any

import numpy as np

from estimand.core.model import TimeGrid
from estimand.kernels.jit import Array, Indices
from estimand.support import checks
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.labels import Labels, aligned, labels_of

CashDividends = tuple[tuple[float, float | tuple[float, ...]], ...]
"""Pairs of a time and an amount, or an amount for each asset, in order of time."""

# Relative. A grid visits a date in place of a breakpoint that is within 1e-12 of it.
SAME_TIME = 2e-12


def checked_dividends(given: Any, assets: int, labels: Labels | None) -> CashDividends:
    """Return a mapping, a Series or pairs as `CashDividends`, or raise `InvalidInput`."""
    if given is None:
        return ()
    try:
        pairs = [
            (time, paid) for time, paid in (given.items() if hasattr(given, "items") else given)
        ]
    except (TypeError, ValueError):
        raise InvalidInput(
            "cash_dividends must map times to amounts, such as {0.25: 1.5}, or {0.25: [1.5, 0]} "
            f"for two assets; got {reprlib.repr(given)}."
        ) from None
    checked: dict[float, float | tuple[float, ...]] = {}
    for when, paid in pairs:
        checks.refuse_calendar("The times of cash_dividends", when)
        time = checks.real("Each time in cash_dividends", when)
        if time <= 0:
            raise InvalidInput(
                f"The times of cash_dividends must be after 0; got {time}. Leave out a dividend "
                "that the spot has already dropped by."
            )
        if time in checked:
            raise InvalidInput(f"cash_dividends has the time {time} twice. Add up its amounts.")
        checked[time] = _amounts(f"cash_dividends[{time}]", paid, assets, labels)
    return tuple(pair for pair in sorted(checked.items()) if np.any(pair[1]))


def _amounts(name: str, paid: Any, assets: int, labels: Labels | None) -> float | tuple[float, ...]:
    if labels_of(paid) is None and not isinstance(paid, list | tuple) and not np.ndim(paid):
        return checks.real(name, paid, minimum=0)
    amounts = checks.reals(name, aligned(name, paid, labels, "the model's assets"), minimum=0)
    if len(amounts) != assets:
        raise InvalidInput(
            f"{name} has {len(amounts)} amounts, but the model has {assets} assets. Give one "
            "number for all, or one for each, with 0 for an asset that pays nothing."
        )
    return amounts


def positions_on(grid: TimeGrid, times: Array) -> tuple[Indices, Indices]:
    """Which dividends are paid after the grid's start and by its end, and at which of its times."""
    places = np.searchsorted(grid.times, times * (1 - SAME_TIME))
    paid = np.flatnonzero((places > 0) & (places <= grid.steps))
    places = places[paid]
    if (missed := grid.times[places] > times[paid] * (1 + SAME_TIME)).any():
        raise Unsupported(
            f"This time grid steps over the cash dividend at {times[paid][missed][0]:g}. Add the "
            "model's breakpoints to its times."
        )
    return paid, places


def deduct(prices: Array, rows: Indices, amounts: Array) -> None:
    """Turn prices without dividends, shape (times, assets, n), into prices with them, in place.

    Paying D when the first is X leaves a holder D / X fewer shares of it from then on.
    `amounts`, shape (dividends, assets), are paid at the increasing `rows`.
    """
    shares = np.ones(prices.shape[1:])
    for row, end, paid in zip(rows, [*rows[1:], len(prices)], amounts, strict=True):
        for asset in np.flatnonzero(paid):
            with np.errstate(divide="ignore", over="ignore"):  # A price of 0 loses all its shares.
                shares[asset] -= paid[asset] / np.maximum(prices[row, asset], 0.0)
        np.maximum(shares, 0.0, out=shares)
        prices[row:end] *= shares
