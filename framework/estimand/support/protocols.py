"""The base of the optional protocols, whose `isinstance` is on the path of every estimate."""

from functools import cache
from typing import TYPE_CHECKING, Protocol


@cache
def _members(protocol: type) -> tuple[str, ...]:
    own = (each for each in protocol.__mro__ if isinstance(each, _Quick))
    return tuple(name for each in own for name in vars(each) if not name.startswith("_"))


if TYPE_CHECKING:
    from typing import _ProtocolMeta
else:
    _ProtocolMeta = type(Protocol)


class _Quick(_ProtocolMeta):
    """Before Python 3.12, `typing` lists a protocol's members anew at each check."""

    def __instancecheck__(cls, instance: object) -> bool:
        if Offer not in cls.__bases__ or Protocol not in cls.__bases__:
            return super().__instancecheck__(instance)
        kind = type(instance)
        return all(hasattr(kind, name) or hasattr(instance, name) for name in _members(cls))


class Offer(Protocol, metaclass=_Quick):
    """Something that a component or a problem may offer, through public methods and properties."""
