"""Computing a recorded cell again, and comparing the two."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from estimand.study.store.encoding import decode
from estimand.study.store.rows import Outcome

# A relative difference that another processor's rounding may cause, summed over a whole cell.
_ROUNDING = 1e-9
# An error bar is a difference of sums, so its rounding is relative to the value as well.
_ROUNDING_OF_VALUE = 1e-13


def _flat(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield from _flat(f"{name}[{key!r}]", each)
    elif isinstance(value, list) and not all(isinstance(each, int | float) for each in value):
        for position, each in enumerate(value):
            yield from _flat(f"{name}[{position}]", each)
    else:
        yield name, value


def quantities(fields: Sequence[Any]) -> dict[str, Any]:
    """By name, what the fields of an `Outcome` hold that another computation should repeat."""
    outcome = Outcome(*fields)
    columns = {name: getattr(outcome, name) for name in ("status", "value", "error", "evaluations")}
    return columns | dict(_flat("details", decode(outcome.extra).get("details", {})))


def _close(first: Any, second: Any, floor: float) -> bool:
    a, b = np.asarray(first), np.asarray(second)
    if a.shape != b.shape or not {a.dtype.kind, b.dtype.kind} <= set("biufc"):
        return bool(np.array_equal(a, b))
    return bool(np.allclose(a, b, rtol=_ROUNDING, atol=floor, equal_nan=True))


def _size(numbers: Any) -> float:
    sizes = np.abs(np.atleast_1d(0.0 if numbers is None else numbers))
    return float(sizes[np.isfinite(sizes)].max(initial=0.0))


def _differing(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The quantities that both have, and that differ by more than rounding."""
    # A value near 0 is a sum that has cancelled, whose rounding is relative to its error bar.
    floor = max(_ROUNDING_OF_VALUE * _size(first["value"]), _ROUNDING * _size(first["error"]))
    shared = (name for name in first if name in second)
    return [name for name in shared if not _close(first[name], second[name], floor)]


def recheck(compute: Callable[[], Outcome], recorded: Sequence[Any]) -> dict[str, tuple[Any, Any]]:
    """Compute a cell again. Returns what differs from its recorded outcome: then, and now.

    A detail that differs from one computation to the next, as a time does, is passed over.
    """
    outcome = compute()
    then, now = quantities(recorded), quantities(outcome)
    if then["status"] != now["status"]:
        reason = decode(outcome.extra).get("reason", "").partition("\n")[0]
        return {"status": (then["status"], f"{now['status']} ({reason})" if reason else "ok")}
    names = _differing(then, now)
    if any(name.startswith("details") for name in names):
        again = quantities(compute())
        steady = {name for name in names if _same_bits(now[name], again.get(name))}
        names = [name for name in names if name in steady or not name.startswith("details")]
    return {name: (then[name], now[name]) for name in names}


def _same_bits(first: Any, second: Any) -> bool:
    return np.asarray(first).tobytes() == np.asarray(second).tobytes()
