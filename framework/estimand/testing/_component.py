"""Checks of any component: it is a value, which a study can compare, ship and write down."""

import contextlib
import copy
import dataclasses
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import attrs
import cloudpickle
import numpy as np

from estimand.support.component import Component
from estimand.testing._verdicts import Trial, require


def trials(component: Component, cases: object) -> Iterator[Trial]:
    """The checks that suit a component."""
    yield from (partial(each, component) for each in (is_frozen, compares_by_value, pickles))
    if not any(callable(part) and not _settings(part) for part in _parts(component)):
        yield partial(repr_rebuilds, component)  # No repr can rebuild a user's function.


def _settings(value: Any) -> dict[str, object]:
    if attrs.has(type(value)):
        return {each.name: getattr(value, each.name) for each in attrs.fields(type(value))}
    if dataclasses.is_dataclass(value):
        return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    return dict(getattr(value, "__dict__", {})) if isinstance(value, Component) else {}


def _parts(value: object) -> Iterator[object]:
    """Every setting, however deep."""
    for part in value if isinstance(value, tuple | list) else _settings(value).values():
        yield part
        yield from _parts(part)


def is_frozen(component: Component) -> None:
    """No setting can be changed, and none added."""
    for name, value in (_settings(component) or {"anything": None}).items():
        with contextlib.suppress(AttributeError):
            setattr(copy.copy(component), name, value)
            raise AssertionError(f"{name} can be set. Decorate the class with attrs.frozen.")


def compares_by_value(component: Component) -> None:
    """Equal settings make equal components, with equal hashes."""
    cure = "Use attrs.frozen, and store tuples in place of lists and arrays."
    twin = copy.copy(component)
    try:
        require(twin == component and hash(twin) == hash(component), f"A copy differs. {cure}")
    except (TypeError, ValueError) as error:
        raise AssertionError(f"It cannot be compared or hashed: {error}. {cure}") from error


def pickles(component: Component) -> None:
    """It reaches another process with its settings."""
    before, after = (
        re.sub(r" at 0x\w+", "", repr(each))
        for each in (component, cloudpickle.loads(cloudpickle.dumps(component)))
    )
    require(before == after, f"It comes back as {after}.")


def repr_rebuilds(component: Component) -> None:
    """Its repr is the call that makes it."""
    names = {type(part).__name__: type(part) for part in (component, *_parts(component))}
    text = repr(component)
    rebuilt = eval(text, {"inf": np.inf, "array": np.array, "np": np, **names})
    require(
        type(rebuilt) is type(component) and repr(_settings(rebuilt)) == repr(_settings(component)),
        f"{text} makes a component with other settings.",
    )
