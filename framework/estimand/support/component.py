"""What all registered components have in common."""

from abc import ABC
from typing import ClassVar


class Component(ABC):
    """Settings without run state: validated when made, comparable and picklable.

    Attributes
    ----------
    kind : str
        The interface, as ``estimand plugins`` lists it.
    """

    __slots__ = ()
    kind: ClassVar[str]
