"""Capabilities: what only some components or problems can do, and the one way to ask for it."""

from collections.abc import Callable
from functools import lru_cache
from types import FunctionType
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

if TYPE_CHECKING:
    from typing import _ProtocolMeta

    from typing_extensions import TypeIs
else:
    _ProtocolMeta = type(Protocol)

P = TypeVar("P")
ProtocolClass = TypeVar("ProtocolClass", bound=type)

_switches: dict[type, str] = {}


def _members(protocol: type) -> tuple[str, ...]:
    """The protocol's names. Before Python 3.12, `typing` lists them anew at each check."""
    bases = (base for base in protocol.__mro__ if Protocol in base.__bases__)
    return tuple(name for base in bases for name in vars(base) if _is_member(base, name))


def _is_member(protocol: type, name: str) -> bool:
    """A private method or property counts, but not what `typing` and `abc` keep on the class."""
    if not name.startswith("_"):
        return True
    return not name.startswith("__") and isinstance(vars(protocol)[name], FunctionType | property)


@lru_cache(maxsize=4096)  # Bounded, since it keeps the classes alive.
def _left_open(kind: type, protocol: type) -> bool | tuple[str, ...]:
    """Whether every instance has the members, or none has; else those that each must hold itself.

    Asking its class computes no property.
    """
    missing = tuple(name for name in _members(protocol) if not hasattr(kind, name))
    # Our own classes forward no attributes, though attrs gives them a slow `__getattr__`.
    closed = not kind.__dictoffset__ and kind.__module__.partition(".")[0] == "estimand"
    if missing:
        return False if closed else missing
    return () if hasattr(kind, "_withdrawn_members") else True


def _withdrawn(value: Any, protocol: type) -> bool:
    """Whether an instance of one of our classes cannot honour a member that its class has.

    A released protocol cannot gain a switch, so such a class lists them in `_withdrawn_members`.
    """
    names = value._withdrawn_members
    return bool(names) and any(name in names for name in _members(protocol))


def _has_members(value: object, protocol: type) -> bool:
    kind: type = type(value)
    missing = _left_open(kind, protocol)
    if missing is True or missing is False:
        return missing
    if not missing:
        return not _withdrawn(value, protocol)
    return hasattr(value, missing[0]) and all(hasattr(value, name) for name in missing)


class _CapabilityMeta(_ProtocolMeta):
    """Makes `isinstance` on a capability quick, and the same on every version of Python."""

    def __instancecheck__(cls, instance: object) -> bool:
        if Capability in cls.__bases__ and Protocol in cls.__bases__:
            return _has_members(instance, cls)
        return super().__instancecheck__(instance)


class Capability(Protocol, metaclass=_CapabilityMeta):
    """The base of the optional protocols. An object declares one just by having its members."""


def switched_by(member: str) -> Callable[[ProtocolClass], ProtocolClass]:
    """Mark a protocol that an instance withdraws by giving None or False for this member."""

    def mark(protocol: ProtocolClass) -> ProtocolClass:
        _switches[protocol] = member
        return protocol

    return mark


def offers(value: object, protocol: type[P]) -> "TypeIs[P]":
    """Whether a component, a problem or a payoff has a capability.

    Parameters
    ----------
    value : object
        What is asked.
    protocol : type
        A `typing.Protocol` of methods and properties: one of Estimand's, or your own.

    Returns
    -------
    bool
        True if `value` has every member. Some protocols depend on the settings too, and name a
        member that is None or False when they do not hold. Unlike `isinstance`, this heeds it.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand.plugin import ConditionallyLogNormal, offers
    >>> parameters = (100, 0.04, 1.5, 0.04, 0.5, -0.7)
    >>> offers(es.Heston(*parameters), ConditionallyLogNormal)
    True
    >>> offers(es.Heston(*parameters, coordinates="price"), ConditionallyLogNormal)
    False
    """
    if not _has_members(value, protocol):
        return False
    switch = _switches.get(protocol)
    return switch is None or bool(getattr(value, switch))
