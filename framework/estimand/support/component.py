"""What all registered components have in common."""

from abc import ABC
from typing import Any, ClassVar, TypeVar

import attrs

T = TypeVar("T")


class Component(ABC):
    """Settings without run state: validated when made, comparable and picklable.

    Attributes
    ----------
    kind : str
        The interface, as ``estimand plugins`` lists it.
    """

    __slots__ = ()
    kind: ClassVar[str]


def described(component: Any, **optional: object) -> str:
    """The repr that attrs gives, with the `optional` settings as given here, or left out if empty.

    Records hold reprs as labels, so a setting that a release adds shows only where it is used.
    """
    names = (each.name for each in attrs.fields(type(component)) if each.repr)
    settings = {name: optional.get(name, getattr(component, name)) for name in names}
    shown = (f"{name}={each!r}" for name, each in settings.items() if optional.get(name, True))
    return f"{type(component).__name__}({', '.join(shown)})"


def restated(component: T, **changes: object) -> T:
    """A copy with some settings changed, which are neither checked nor warned of as the user's."""
    kind: Any = type(component)
    settings = {each.name: getattr(component, each.name) for each in attrs.fields(kind)}
    copy: T = object.__new__(kind)
    kind.__attrs_init__(copy, **{**settings, **changes})
    return copy
