"""The sample mean."""

from typing import final

from attrs import frozen

from estimand.core.capabilities import Convergence, convergence_of
from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Observation, Problem, Recorded
from estimand.core.result import Estimate
from estimand.core.sampler import Sampler
from estimand.kernels.jit import Array
from estimand.sampling.sample import Sample
from estimand.support import checks
from estimand.support.calls.counts import counting
from estimand.support.errors import Unsupported
from estimand.support.registry import resolve


@final
@frozen(init=False)
class MonteCarlo(Estimator):
    """The mean of the problem over a sampler's points.

    Parameters
    ----------
    sampler : Sampler or str, optional
        Where the points come from. ``"sobol"`` makes it randomised quasi-Monte Carlo.
    antithetic : bool, optional
        Whether to pair each point with its mirror image. A pair is two evaluations, and one
        observation in the error.

    Notes
    -----
    The value is ``sum(w_i f(x_i)) / n``, where w is 1 unless the sampler gives likelihood ratios.
    The error bar comes from the points if they are independent, and otherwise from the replicates.

    Examples
    --------
    >>> import estimand as es
    >>> square = es.Integral(lambda x: x**2, 1)
    >>> print(f"{es.estimate(square, es.MonteCarlo(antithetic=True), n=10**6, seed=1):.2f}")
    0.33
    """

    sampler: Sampler
    antithetic: bool

    def __init__(self, sampler: Sampler | str = "random", *, antithetic: bool = False) -> None:
        self.__attrs_init__(
            resolve("sampler", sampler, Sampler), checks.flag("antithetic", antithetic)
        )

    @property
    def ordered(self) -> bool:
        return not self.sampler.independent

    @property
    def convergence(self) -> Convergence:
        """That of the sampler."""
        return convergence_of(self.sampler)

    def estimate(self, problem: Problem, run: Run) -> Estimate:
        if not self.antithetic:
            return Sample(problem, self.sampler, run.seed).mean(run)
        if isinstance(problem, Recorded):
            raise Unsupported("Recorded points have no mirror images. Use antithetic=False.")
        sample = Sample(problem, self.sampler, run.seed, copies=2)
        return sample.mean(run, _pair_means)


def _pair_means(problem: Problem, seen: Observation) -> Array:
    # The mirror image has the same law as the point, so one likelihood ratio serves the pair.
    with counting(len(seen.noise)):
        return (seen.values + problem.evaluate(problem.noise.mirror(seen.noise))) / 2
