"""The number theory that lattices and Halton points need."""

import functools
import math

import numpy as np

from estimand.plugin import Indices


@functools.lru_cache(maxsize=32)
def primes_below(limit: int) -> Indices:
    """The primes less than `limit`, in order."""
    prime = np.arange(limit) > 1
    for factor in range(2, math.isqrt(limit) + 1):
        if prime[factor]:
            prime[factor * factor :: factor] = False
    return np.flatnonzero(prime).astype(np.int64)


def is_prime(number: int) -> bool:
    """Whether `number` is prime."""
    return number > 1 and bool(np.all(number % primes_below(math.isqrt(number) + 1)))


def primitive_root(prime: int) -> int:
    """The least number whose powers give every nonzero residue of an odd prime."""
    order = prime - 1
    small = [k for k in range(1, math.isqrt(order) + 1) if order % k == 0]
    proper = {*small, *(order // k for k in small)} - {order}
    return next(g for g in range(2, prime) if all(pow(g, k, prime) != 1 for k in proper))


def powers(base: int, count: int, modulus: int) -> Indices:
    """``base**k % modulus`` for k from 0 to ``count - 1``."""
    values = np.ones(1, dtype=np.int64) % modulus
    while values.size < count:
        values = np.concatenate([values, values * pow(base, values.size, modulus) % modulus])
    return values[:count]
