"""What a method may assume of a problem."""

from abc import ABC, abstractmethod

from attrs import frozen

from estimand.core.noise import Noise
from estimand.kernels.jit import Array
from estimand.support.errors import Unsupported


@frozen(eq=False)
class Observation:
    """A block of points with the problem's values at them.

    Attributes
    ----------
    noise : ndarray, shape (n, dim)
        The points, as standard noise.
    inputs : ndarray, shape (n, ...)
        What the user's function saw: points in the user's coordinates, or paths.
    values : ndarray, shape (n,) or (n, outputs)
        The problem's values, without the weights.
    weights : ndarray, shape (n,), or None
        Likelihood ratios, when the points were not drawn from the problem's own law.
    """

    noise: Array
    inputs: Array
    values: Array
    weights: Array | None = None


class Problem(ABC):
    """A function of independent standard noise, whose mean is wanted.

    Write `noise` and `evaluate`; the other members declare what a method may exploit. A problem
    that evaluates another should derive from `Transformed`.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand.plugin import Noise, Problem
    >>> class Square(Problem):
    ...     noise = Noise.normals(1)
    ...     def evaluate(self, noise):
    ...         return noise[:, 0] ** 2
    >>> print(f"{es.estimate(Square(), atol=1e-9, seed=1):.6f}")
    1.000000
    """

    __slots__ = ()

    @property
    @abstractmethod
    def noise(self) -> Noise:
        """The laws of the coordinates."""

    @abstractmethod
    def evaluate(self, noise: Array) -> Array:
        """Map noise, shape (n, dim), to finite values, shape (n,) or (n, outputs).

        It is called from several threads at once, and leaves `noise` unchanged.
        """

    def inputs(self, noise: Array) -> Array:
        """What the user's function sees at this noise, shape (n, ...)."""
        return noise

    def observe(self, noise: Array) -> Observation:
        """The inputs and the values together, at the cost of one evaluation."""
        return Observation(noise, self.inputs(noise), self.evaluate(noise))

    def arranged(self, *, ordered: bool) -> "Problem":
        """The same expectation, with open choices settled to suit a method.

        Parameters
        ----------
        ordered : bool
            Whether the method gains from having the most important coordinates first.
        """
        return self

    @property
    def constant(self) -> bool:
        """Whether the value is known not to depend on the noise."""
        return False

    @property
    def kinked(self) -> bool:
        """Whether the function is known to have a kink or a jump."""
        return False

    @property
    def _pointwise(self) -> bool:
        """Whether the user's function takes one point at a time, so that every call is costly."""
        return False

    @property
    def width(self) -> int:
        """Roughly how many numbers evaluating one point holds, which sets the block size."""
        return self.noise.dim

    @property
    def advice(self) -> str:
        """A sentence for any refusal of this problem, if only special methods can take it."""
        return ""

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of any result must know, such as a bias that the error leaves out."""
        return ()


class Recorded(Problem):
    """A problem known only at points that were drawn beforehand."""

    __slots__ = ()

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def recorded(self, start: int, count: int) -> Observation:
        """The observations from `start` on."""

    def evaluate(self, noise: Array) -> Array:
        raise self.refusal("this method")

    def refusal(self, chooser: object) -> Unsupported:
        """The error for a component that would choose points of its own."""
        return Unsupported(
            f"{type(self).__name__} is known only at its own points, and {chooser} chooses "
            "others. Use MonteCarlo or MCLS with the default sampler."
        )
