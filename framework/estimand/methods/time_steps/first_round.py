"""The first round of a search over time grids: each level's problem, and its first sample."""

from estimand.core.capabilities import MONTE_CARLO
from estimand.core.estimator import Run
from estimand.core.problem import Problem
from estimand.core.stepping import Stepping
from estimand.kernels.jit import Array
from estimand.methods.time_steps.levels import Level, Levels, Posed
from estimand.methods.time_steps.limit_controls import Controlled, fitted_coefficients
from estimand.methods.time_steps.shared_start import AllLevels, can_share
from estimand.problems.combination import GridSum
from estimand.problems.transformed import restated
from estimand.sampling.stopping import FIRST_SIZE
from estimand.support.errors import Unsupported

# A level starts with enough time steps in all to outweigh the fixed cost of a call, but within a
# range of sizes. A method that beats Monte Carlo's rate, and a deterministic rule, need fewer.
_FIRST_WORK, _FIRST_WORK_IF_FASTER = 2**14, 2**11
_MAX_FIRST_SIZE, _FIRST_NODES = 8192, 256
MIN_SIZE = 16  # One point in each of a sampler's usual replicates.


class Grids:
    """A problem on the grids ``counts``, ``2 * counts``, and so on, which are numbered from 0.

    Attributes
    ----------
    first : int
        The number of grids in the first round.
    coupled : bool
        Whether each level after the first is a difference on shared noise. `first_levels` turns
        this off if the method refuses such a difference.
    """

    def __init__(
        self, problem: Problem, stepping: Stepping, run: Run, *, first: int, coupled: bool
    ) -> None:
        self._problem, self._stepping, self._run = problem, stepping, run
        self.first, self.coupled = first, coupled
        self._coarsest_steps = sum(stepping.counts)
        self._on_grids: dict[int, Problem] = {}
        self._coefficients: Array | None = None  # Of the control variates, once they are in use.

    def first_levels(self, levels: Levels) -> list[Level]:
        """Start the levels of the first round, coarsest first."""

        def separately() -> list[Level]:
            # The finest grid goes first: a method that cannot take it refuses before any work.
            return [self.new_level(levels, grid) for grid in reversed(range(self.first))][::-1]

        try:
            return self._shared_levels(levels) or separately()
        except Unsupported:
            if not self.coupled:
                raise
            # A method that reads a model's paths or moments must see each grid by itself.
            self.coupled = False
            return separately()

    def _shared_levels(self, levels: Levels) -> list[Level] | None:
        """The first levels from one sample, if the run may well end with them."""
        grids = range(self.first)
        if not (self.coupled and self._run.budget.has_tolerance and can_share(self._problem)):
            return None
        together = AllLevels(tuple(map(self._on_grid, grids)))
        posed = list(map(self._posed, grids))
        return levels.start_together(together, posed, self.first_size(levels, grids[-1]))

    def fit_controls(self, grid: int) -> tuple[bool, int]:
        """Fit the problem's control variates on this grid and the one before, for all new levels.

        Returns whether they are worth using, and the evaluations that the fit took.
        """
        pair = self._on_grid(grid - 1), self._on_grid(grid)
        self._coefficients, evaluations = fitted_coefficients(*pair, self._run.seed.child("fit"))
        if self._coefficients is not None:
            self._on_grids = {}
        return self._coefficients is not None, evaluations

    def new_level(self, levels: Levels, grid: int) -> Level:
        """Start one grid's level on a sample of its own."""
        return levels.start(self._posed(grid), self.first_size(levels, grid))

    def _posed(self, grid: int) -> Posed:
        problem, steps = self._on_grid(grid), self._work(grid)
        correction = self.coupled and grid > 0
        if correction:
            problem = GridSum((self._on_grid(grid - 1), problem), (-1.0, 1.0))
        elif self.coupled:
            problem = GridSum((problem,), (1.0,))  # So that the method treats every level alike.
        return Posed(problem, steps, correction)

    def _work(self, grid: int) -> int:
        """The time steps that one evaluation of a level takes."""
        steps = self._coarsest_steps << grid
        return steps + steps // 2 if self.coupled and grid else steps

    def _on_grid(self, grid: int) -> Problem:
        if grid not in self._on_grids:
            problem = restated(self._problem, self._stepping.counts, grid)
            if self._coefficients is not None:
                problem = Controlled(problem, self._coefficients)
            self._on_grids[grid] = problem
        return self._on_grids[grid]

    def first_size(self, levels: Levels, grid: int) -> int:
        """A power of two, such that the first levels take at most a third of a small budget."""
        size = _FIRST_NODES
        if levels.random:
            faster = levels.convergence.rate > MONTE_CARLO.rate
            work = _FIRST_WORK_IF_FASTER if faster else _FIRST_WORK
            size = min(max(work // (self._coarsest_steps << grid), FIRST_SIZE), _MAX_FIRST_SIZE)
        size = min(size, max(self._run.budget.cap // (3 * self.first), MIN_SIZE))
        return 1 << (size.bit_length() - 1)
