"""Reading and moving the numeric parameters of any model."""

import dataclasses
import inspect
from numbers import Real
from typing import Any, NamedTuple

import attrs
import numpy as np

from estimand.core.model import Model
from estimand.models.black_scholes import BlackScholes
from estimand.support.curve import Curve
from estimand.support.labels import labelled, labels_of

_PER_ASSET = ("spot", "vol", "dividend")  # Of `BlackScholes`, where one entry may serve all.


class Parameter(NamedTuple):
    """A setting of a model, or one entry of it. Without one, all its entries move together."""

    name: str
    entry: tuple[int, ...] = ()

    def __str__(self) -> str:
        return indexed(self.name, self.entry)


def indexed(name: str, index: tuple[int, ...]) -> str:
    """A name with its index, as in ``gamma[0,1]``."""
    return f"{name}[{','.join(map(str, index))}]" if index else name


def settings_of(model: Model) -> dict[str, Any]:
    """The arguments that would make the model again, as far as it keeps them."""
    kind = type(model)
    if attrs.has(kind):
        names = [each.name for each in attrs.fields(kind) if each.init and each.name[0] != "_"]
    elif dataclasses.is_dataclass(kind):
        names = [each.name for each in dataclasses.fields(kind) if each.init]
    else:
        names = [name for name in inspect.signature(kind).parameters if hasattr(model, name)]
    return {name: getattr(model, name) for name in names}


def with_settings(model: Any, **changes: Any) -> Model:
    """The model made again through its constructor, which checks the changed settings."""
    kind: Any = type(model)
    if attrs.has(kind):
        changed: Model = attrs.evolve(model, **changes)
    elif dataclasses.is_dataclass(kind):
        changed = dataclasses.replace(model, **changes)
    else:
        changed = kind(**settings_of(model) | changes)
    return changed


def _is_numeric(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "iuf" and value.size > 0 and value.ndim <= 2
    if isinstance(value, tuple | list):
        return bool(value) and all(map(_is_numeric, value))
    return isinstance(value, Real | Curve) and not isinstance(value, bool)


def numeric_settings(model: Model) -> dict[str, Any]:
    """The settings that are numbers, curves, or lists or square matrices of them."""
    settings = settings_of(model)
    if isinstance(model, BlackScholes):
        del settings["cash_dividends"]
        if (assets := model.assets) > 1:
            settings["corr"] = settings["corr"] or 0.0
            for name in _PER_ASSET:
                if not isinstance(settings[name], tuple):
                    settings[name] = (settings[name],) * assets
    settings.pop("breakpoints", None)
    return {name: value for name, value in settings.items() if _is_numeric(value)}


def rank_of(value: Any) -> int:
    """0 for a number or a curve, 1 for a list of them, and 2 for a matrix."""
    if isinstance(value, np.ndarray):
        return value.ndim
    return 1 + rank_of(value[0]) if isinstance(value, tuple | list) else 0


def size_of(value: Any, index: tuple[int, ...]) -> float:
    """The largest absolute number in an entry of a setting."""
    for k in index if rank_of(value) else ():
        value = value[k]
    return float(np.abs(value.values if isinstance(value, Curve) else value).max())


def moved(model: Model, shifts: dict[Parameter, float]) -> Model:
    """The model with each of these parameters moved. A curve moves in parallel."""
    settings, changes = numeric_settings(model), dict[str, Any]()
    for (name, index), shift in shifts.items():
        value = changes.get(name, settings[name])
        if len(index) == 2 and not rank_of(value):  # One correlation that serves every pair.
            value = np.where(np.eye(model.assets), 1.0, value)
        changes[name] = _shifted(value, index, shift)
    return with_settings(model, **changes)


def _shifted(value: Any, index: tuple[int, ...], shift: float) -> Any:
    if isinstance(value, Curve):
        return Curve(value.times, np.add(value.values, shift))
    if not (rank := rank_of(value)):
        return value + shift
    if rank == 1:
        entries = [
            _shifted(each, (), shift) if index in ((), (k,)) else each
            for k, each in enumerate(value)
        ]
    else:
        entries = list(map(tuple, _shifted_matrix(np.array(value, float), index, shift).tolist()))
    if isinstance(value, np.ndarray):
        return np.array(entries)
    return entries if isinstance(value, list) else labelled(tuple(entries), labels_of(value))


def _shifted_matrix(matrix: Any, index: tuple[int, ...], shift: float) -> Any:
    """A symmetric matrix stays so, and the diagonal of a correlation matrix stays 1."""
    symmetric = np.array_equal(matrix, matrix.T)
    if index:
        moving = np.zeros(matrix.shape, dtype=np.bool_)
        moving[index] = True
        return matrix + shift * (moving | moving.T if symmetric else moving)
    correlations = symmetric and np.all(matrix.diagonal() == 1)
    return matrix + shift * (1 - np.eye(len(matrix)) if correlations else 1)
