"""From the names of Greeks to the parameters that they move."""

import difflib
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from estimand.core.model import Model
from estimand.derivatives.parameters import Parameter, indexed, numeric_settings, rank_of
from estimand.support.errors import InvalidInput

TIME = Parameter("passing time")
USUAL = ("price", "delta", "gamma", "vega", "rho", "theta")
_PREFIX = "model."  # It picks a parameter that shares a Greek's name, as Heston's rho and theta do.
_SPOT_NAMES = ("spot", "spots", "s0", "S0", "x0")
_VOL_NAMES = ("vol", "vols", "sigma", "volatility")
_RATE_NAMES = ("rate", "r")
_INDEXED = re.compile(r"(.+?)\[(\d+(?:,\d+)?)\]")

Moves = tuple[Parameter, ...]
"""The parameter of each differentiation: none for the price, and two for a gamma."""


class Vocabulary:
    """The Greeks and the parameters that one model has.

    Attributes
    ----------
    settings : dict
        The model's numeric settings.
    spot, vol, rate : str or None
        Which of them have these meanings.
    """

    def __init__(self, model: Model, *, ages: bool) -> None:
        self.settings: dict[str, Any] = numeric_settings(model)
        self._model, self._ages = model, ages
        self.spot = self._first_of(_SPOT_NAMES) or self._setting_at_start()
        self.vol, self.rate = self._first_of(_VOL_NAMES), self._first_of(_RATE_NAMES)

    def _first_of(self, names: tuple[str, ...]) -> str | None:
        return next((name for name in names if name in self.settings), None)

    def _setting_at_start(self) -> str | None:
        """The one setting that holds today's prices, whatever it is called."""
        prices = self._model.initial_state[: self._model.assets]
        equal = [k for k, value in self.settings.items() if np.array_equal(np.ravel(value), prices)]
        return equal[0] if len(equal) == 1 else None

    @property
    def usual(self) -> tuple[str, ...]:
        """Those of the usual Greeks that the model has."""
        present = True, self.spot, self.spot, self.vol, self.rate, self._ages
        return tuple(name for name, has in zip(USUAL, present, strict=True) if has)

    def outputs(self, name: str) -> dict[str, Moves]:
        """The outputs that a name stands for, with the parameters that each is a derivative by."""
        name = name.replace(" ", "")
        if "*" not in name:
            return self._simple(name)
        parts = [self._simple(each, parameter=True) for each in name.split("*")]
        if len(parts) != 2:
            raise InvalidInput(f"names has {name!r}. A mixed derivative takes two parameters.")
        pairs = itertools.product(*(each.items() for each in parts))
        return {f"{one}*{other}": (*a, *b) for (one, a), (other, b) in pairs}

    def _simple(self, name: str, *, parameter: bool = False) -> dict[str, Moves]:
        match = _INDEXED.fullmatch(name)
        stem = match[1] if match else name
        entries = dict(self._entries(stem, name, parameter=parameter))
        if match is None:
            lone = len(entries) == 1
            return {stem if lone else indexed(stem, k): moves for k, moves in entries.items()}
        index, setting = tuple(map(int, match[2].split(","))), stem.removeprefix(_PREFIX)
        if index in entries:
            return {name: entries[index]}
        if self._is_pair(setting, index):
            return {name: (Parameter(setting, index),)}
        known = [indexed(stem, k) for k in entries]
        raise InvalidInput(f"names has {name!r}, but the model has only {_listing(known)}.")

    def _is_pair(self, setting: str, index: tuple[int, ...]) -> bool:
        if len(index) != 2 or setting not in self.settings:
            return False
        if setting == "corr":
            return index[0] != index[1] and max(index) < self._model.assets
        value = self.settings[setting]
        return rank_of(value) == 2 and index[0] < len(value) and index[1] < len(value[0])

    def _entries(
        self, stem: str, name: str, *, parameter: bool
    ) -> Iterator[tuple[tuple[int, ...], Moves]]:
        if stem in USUAL and not parameter:
            if stem not in self.usual:
                raise self._unknown(name)
            if stem in ("price", "theta"):
                yield (), (TIME,) if stem == "theta" else ()
                return
            setting = {"vega": self.vol, "rho": self.rate}.get(stem, self.spot) or ""
            each = self._each(setting, self._model.assets)
            for picked in itertools.product(each, repeat=2 if stem == "gamma" else 1):
                yield tuple(k for k, _ in picked), tuple(one for _, one in picked)
        elif (setting := stem.removeprefix(_PREFIX)) in self.settings:
            yield from (((k,), (one,)) for k, one in self._each(setting))
        else:
            raise self._unknown(name)

    def _each(self, setting: str, most: int | None = None) -> list[tuple[int, Parameter]]:
        if rank_of(value := self.settings[setting]) != 1:
            return [(0, Parameter(setting))]
        return [(k, Parameter(setting, (k,))) for k in range(len(value))][:most]

    def _unknown(self, name: str) -> InvalidInput:
        own = [_PREFIX + each if each in USUAL else each for each in self.settings]
        known, kind = [*self.usual, *own], type(self._model).__name__
        advice = "".join(
            f" Did you mean {each!r}?" for each in difflib.get_close_matches(name, known, 1)
        )
        if name == "theta":
            advice = " Its dynamics change with time in a way that cannot be moved."
        return InvalidInput(
            f"names has {name!r}, which this {kind} lacks. It has {_listing(known)}.{advice}"
        )


def _listing(names: list[str]) -> str:
    return ", ".join(map(repr, names))
