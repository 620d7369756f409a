"""Read the labels of Series, DataFrames and mappings, and match inputs by them.

pandas is never imported: anything with its ``index`` or ``columns`` is taken to be labelled.
"""

import reprlib
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from estimand.support import checks
from estimand.support.errors import InvalidInput

Labels = tuple[Hashable, ...]

_PLAIN = (float, int, tuple, list, np.ndarray, type(None))  # Most inputs: they skip the search.


class Labelled(tuple[Any, ...]):
    """A tuple that remembers its entries' labels, so a frozen component needs no field for them.

    It equals a plain tuple of the same entries, and prints as the mapping that would make it again.
    """

    labels: Labels

    def __eq__(self, other: object) -> bool:
        relabelled = isinstance(other, Labelled) and other.labels != self.labels
        return not relabelled and tuple.__eq__(self, other) is True

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        entries = dict(zip(self.labels, self, strict=True))
        plain = are_positions(self.labels) or len(entries) < len(self)
        return repr(tuple(self) if plain else entries)


def labelled(values: Any, labels: Labels | None) -> Any:
    """A tuple, and any tuples in it, with these labels. Anything else comes back as it is."""
    if labels is None or not isinstance(values, tuple) or len(values) != len(labels):
        return values
    kept = Labelled(labelled(each, labels) for each in values)
    kept.labels = labels
    return kept


def labelled_reals(name: str, values: object) -> tuple[float, ...]:
    """As `checks.reals`, but with any labels kept."""
    labels = labels_of(values)
    numbers = checks.reals(name, list(values.values()) if isinstance(values, Mapping) else values)
    kept: tuple[float, ...] = labelled(numbers, labels)
    return kept


def _axis(values: object, name: str) -> Labels | None:
    axis = getattr(values, name, None)
    return None if axis is None or callable(axis) else tuple(axis)  # A list's index is a method.


def labels_of(values: object) -> Labels | None:
    """A table's columns, a Series' index or a mapping's keys; None for anything else."""
    if type(values) in _PLAIN:
        return None
    if isinstance(values, Labelled):
        return values.labels
    if isinstance(values, Mapping):
        return tuple(values)
    if not hasattr(values, "__array__"):
        return None
    # A Series serves its entries as attributes, so one labelled "columns" must not be asked.
    return _axis(values, "index" if getattr(values, "ndim", 2) == 1 else "columns")


def row_labels_of(values: object) -> Labels | None:
    """A table's or a Series' index, or a mapping's keys; None for anything else."""
    if type(values) in _PLAIN or isinstance(values, Mapping | Labelled):
        return labels_of(values)
    return _axis(values, "index") if hasattr(values, "__array__") else None


def are_positions(labels: Labels) -> bool:
    """Whether the labels are 0, 1, 2, ..., which pandas gives to data that has none."""
    return labels == tuple(range(len(labels)))


def common_labels(*found: Labels | None) -> Labels | None:
    """The order that several inputs are put in: that of the first one with labels.

    The labels 0, 1, 2, ... count only beside the same numbers in another order.
    """
    present = [labels for labels in found if labels is not None]
    named = next((labels for labels in present if not are_positions(labels)), None)
    if named is not None and set(named) == set(present[0]):
        return present[0]
    return named


def positions(
    name: str, labels: Labels | None, order: Labels | None, source: str
) -> list[int] | None:
    """Where each of `order` stands in `labels`; None if nothing needs to move.

    Parameters
    ----------
    name, source : str
        What `labels` and `order` belong to, for the message.
    labels, order : tuple or None
        Where either is None, entries are matched by position.

    Raises
    ------
    InvalidInput
        If the labels are not those of `order`, each once.
    """
    if labels is None or order is None or labels == order:
        return None
    place = {label: k for k, label in enumerate(labels)}
    wanted = set(order)
    if place.keys() == wanted and len(labels) == len(order) == len(wanted):
        return [place[label] for label in order]
    if are_positions(labels):
        return None
    faults = [
        f"{verb} {reprlib.repr(listed)}"
        for verb, listed in (
            ("lacks", [label for label in order if label not in place]),
            ("also has", [label for label in labels if label not in wanted]),
        )
        if listed
    ]
    fault = f"{name} {' and '.join(faults)}" if faults else "some are repeated"
    raise InvalidInput(
        f"The labels of {name} do not match those of {source}: {fault}. Give both the same "
        "labels, each once, or pass a plain list to match by position."
    )


def aligned(
    name: str, values: Any, order: Labels | None, source: str, *, square: bool = False
) -> Any:
    """`values` with its last axis in the order of the labels `order`.

    Parameters
    ----------
    name, source : str
        What `values` and `order` belong to, for the message.
    values : object
        What the user passed. Without labels it comes back as it is, to be matched by position.
    order : tuple or None
        The labels, as `common_labels` gives them.
    square : bool, optional
        Whether the rows stand for the same things as the columns, as in a correlation matrix.
        Rows without labels are then taken to be in the order of the columns, and the reverse.
    """
    labels = labels_of(values)
    if labels is None:
        return values
    if isinstance(values, Mapping):
        entries = list(values.values())
        if square:
            entries = [aligned(name, row, labels, f"the rows of {name}") for row in entries]
        moved = positions(name, labels, order, source) or range(len(entries))
        if square and all(np.shape(row) == (len(entries),) for row in entries):
            return [[entries[i][j] for j in moved] for i in moved]
        return [entries[k] for k in moved]
    array = np.asarray(values)
    if square and array.shape == (len(labels), len(labels)):
        labels = square_labels_of(values) or labels
        for axis, own in enumerate((row_labels_of(values), labels_of(values))):
            within = positions(f"the rows of {name}", own, labels, "its columns")
            array = array if within is None else array.take(within, axis)
        moved_both = positions(name, labels, order, source)
        return array if moved_both is None else array[np.ix_(moved_both, moved_both)]
    columns = positions(name, labels, order, source)
    return array if columns is None else array[..., columns]


def square_labels_of(values: object) -> Labels | None:
    """The labels of a square table: those of its columns, or else of its rows."""
    return common_labels(labels_of(values), row_labels_of(values))
