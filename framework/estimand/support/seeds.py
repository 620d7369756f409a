"""Seeds as keys, from which independent streams are derived by name."""

import hashlib
import secrets

import numpy as np
from attrs import frozen

from estimand.kernels.jit import Words
from estimand.support import checks

SeedLike = int | np.integer | np.random.SeedSequence | np.random.Generator


def seed_number(seed: SeedLike | None) -> int:
    """The integer that stands for a user's seed, and repeats the run when passed back.

    Parameters
    ----------
    seed : int, SeedSequence, Generator or None
        An int stands for itself. A generator is advanced by one draw. None takes fresh entropy.
    """
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.SeedSequence):
        return int(seed.generate_state(1, np.uint64)[0]) >> 1
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return checks.whole("seed (an int, a SeedSequence or a Generator)", seed)


@frozen
class Seed:
    """The key of one random stream.

    Parameters
    ----------
    path : tuple of int and str
        The user's seed, then the labels that lead to this stream.

    Examples
    --------
    >>> from estimand.plugin import Seed
    >>> Seed((1,)).child("pilot", 3)
    Seed(path=(1, 'pilot', 3))
    """

    path: tuple[int | str, ...]

    def child(self, *labels: int | str) -> "Seed":
        """The seed of a stream independent of this one, and of those with other labels."""
        plain = (label if isinstance(label, str) else int(label) for label in labels)
        return Seed((*self.path, *plain))

    def words(self, count: int) -> Words:
        """The first `count` random 64-bit words of the key's SHAKE-128 hash, shape (count,)."""
        digest = hashlib.shake_128(ascii(self.path).encode()).digest(8 * count)
        return np.frombuffer(bytearray(digest), dtype="<u8")

    def generator(self) -> np.random.Generator:
        """A fresh NumPy generator on this stream."""
        return np.random.Generator(np.random.SFC64(self.words(4)))
