"""Plain data as JSON. A record holds no pickles, so opening one runs no code."""

import base64
import dataclasses
import json
import numbers
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from estimand.core.result import Estimate
from estimand.study.text import Math, unchecked_math
from estimand.support.component import Component

MAX_ARRAY = 2**20  # Entries. This many floats already add 11 MB to the record for each cell.
_MAX_DEPTH = 16  # Deeper than real details go. It ends the recursion on data that holds itself.
_ESTIMATE_FIELDS = ("value", "error", "stderr", "bias", "evaluations", "details")


def encode(value: object) -> str:
    """Write numbers, text, arrays, lists and mappings exactly, and describe anything else."""
    return json.dumps(_plain(value, 0))


def decode(text: str) -> Any:
    """Read what `encode` wrote."""
    return json.loads(text, object_hook=_decoded)


def _plain(value: Any, depth: int) -> Any:
    """The value in the types that JSON has. Functions in a mapping are left out.

    An array becomes ``{"$array": ...}``, a `Math` becomes ``{"$math": ...}``, and a mapping whose
    keys JSON cannot hold, or that could be taken for such a tag, becomes ``{"$pairs": ...}``.
    """
    if isinstance(value, Math):
        return {"$math": value}
    if value is None or isinstance(value, str | int | float):
        return value
    if depth > _MAX_DEPTH:
        return "(nested too deeply to record)"
    if isinstance(value, Mapping):
        kept = {key: each for key, each in value.items() if not _is_function(each)}
        if all(map(_is_plain_key, kept)):
            return {key: _plain(each, depth + 1) for key, each in kept.items()}
        return {"$pairs": _plain(list(kept.items()), depth)}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return _plain(value._asdict(), depth)
    if isinstance(value, list | tuple | range | set | frozenset):
        return [_plain(each, depth + 1) for each in value]
    if isinstance(value, Estimate):
        return _plain({name: getattr(value, name) for name in _ESTIMATE_FIELDS}, depth)
    if hasattr(value, "__array__") or isinstance(value, complex):
        return _array(np.asarray(value), depth)
    if isinstance(value, numbers.Real):
        return float(value)
    if not isinstance(value, Component | type) and not callable(value):
        if attrs.has(type(value)):
            return _plain(attrs.asdict(value, recurse=False), depth)
        if dataclasses.is_dataclass(value):
            names = (field.name for field in dataclasses.fields(value))
            return _plain({name: getattr(value, name) for name in names}, depth)
    return repr(value)


def _is_plain_key(key: object) -> bool:
    return isinstance(key, str) and not (key.startswith("$") or isinstance(key, Math))


def _is_function(value: object) -> bool:
    return callable(value) and not isinstance(value, Component)


def _array(array: Any, depth: int) -> Any:
    if array.size > MAX_ARRAY:
        return f"(an array of shape {array.shape}, too large to record)"
    if array.dtype.kind not in "biufc" or (array.ndim == 0 and array.dtype.kind != "c"):
        return _plain(array.tolist(), depth + 1)
    data = base64.b64encode(array.tobytes()).decode()
    return {"$array": data, "dtype": array.dtype.str, "shape": array.shape}


def _decoded(entries: dict[str, Any]) -> Any:
    if "$array" in entries:
        data = bytearray(base64.b64decode(entries["$array"]))
        return np.frombuffer(data, entries["dtype"]).reshape(entries["shape"])[()]
    if "$math" in entries:
        return unchecked_math(entries["$math"])
    if "$pairs" in entries:
        return {hashable(key): value for key, value in entries["$pairs"]}
    return entries


def hashable(key: Any) -> Any:
    """A decoded key that a dict accepts. JSON has turned tuples into lists."""
    if isinstance(key, list):
        return tuple(map(hashable, key))
    return repr(key) if isinstance(key, dict | np.ndarray) else key
