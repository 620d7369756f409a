"""What plugin authors build on: the interfaces, the block runner and the array-level kernels.

Call the kernels from Python, never from inside a cached kernel of your own: numba's cache does not
see a change in another file.
"""

from estimand.core import checks
from estimand.core.basis import Basis, Bounded, Features, Nested
from estimand.core.calls import call_on_points
from estimand.core.component import Component
from estimand.core.estimator import Estimator, Quadrature
from estimand.core.hookspecs import hookimpl
from estimand.core.kinks import AffineFactors, AffineReturns, Kink, KinkedProblem, LinearForm
from estimand.core.model import (
    CharacteristicFunction,
    LogMoments,
    LogNormal,
    Model,
    PriceMoments,
    TimeGrid,
)
from estimand.core.noise import Noise
from estimand.core.problem import (
    IndependentInputs,
    Invertible,
    Marginal,
    Observation,
    OnPaths,
    Problem,
    Recorded,
)
from estimand.core.proposal import Proposal, proposals
from estimand.core.registry import resolve
from estimand.core.run import Run
from estimand.core.sample import Sample, Spans, block_size
from estimand.core.sampler import Block, Draw, Sampler, Span
from estimand.core.seeds import Seed, seed_number
from estimand.core.solver import STORABLE_ENTRIES, Rows, Solution, Solver, System
from estimand.core.stepping import (
    ChoosesScheme,
    Combination,
    ConditionallyLogNormal,
    HasTimeScale,
    Refinable,
    Stepping,
    require_one_grid,
    stepping_of,
    termwise,
)
from estimand.core.stopping import missed, until_accurate
from estimand.core.tally import NO_VARIATION, Moments, Tally, few_points
from estimand.core.workers import default_threads, serial_blas
from estimand.kernels.exponential import exp_in_place
from estimand.kernels.gauss import gauss_rule
from estimand.kernels.jit import (
    Array,
    Indices,
    Words,
    kernel,
    paths_first,
    paths_last,
    summing_kernel,
)
from estimand.kernels.polynomials import product_rows
from estimand.methods.bases.factors import Factor, Recurrence, hermite, legendre
from estimand.methods.bases.index_sets import INDEX_SETS, IndexSet
from estimand.methods.bases.products import ProductFeatures
from estimand.methods.bases.surrogate import Surrogate
from estimand.methods.closed_forms.values import closed_form
from estimand.methods.estimate import MethodLike, as_estimator
from estimand.methods.solvers.cg import probe_condition
from estimand.methods.solvers.choice import checked_solver, choose_solver, default_solver
from estimand.methods.solvers.systems import ArraySystem, SampledSystem
from estimand.models.schemes import HestonScheme
from estimand.problems.payoffs import Payoff, StrikePayoff

__all__ = [
    "INDEX_SETS",
    "NO_VARIATION",
    "STORABLE_ENTRIES",
    "AffineFactors",
    "AffineReturns",
    "Array",
    "ArraySystem",
    "Basis",
    "Block",
    "Bounded",
    "CharacteristicFunction",
    "ChoosesScheme",
    "Combination",
    "Component",
    "ConditionallyLogNormal",
    "Draw",
    "Estimator",
    "Factor",
    "Features",
    "HasTimeScale",
    "HestonScheme",
    "IndependentInputs",
    "IndexSet",
    "Indices",
    "Invertible",
    "Kink",
    "KinkedProblem",
    "LinearForm",
    "LogMoments",
    "LogNormal",
    "Marginal",
    "MethodLike",
    "Model",
    "Moments",
    "Nested",
    "Noise",
    "Observation",
    "OnPaths",
    "Payoff",
    "PriceMoments",
    "Problem",
    "ProductFeatures",
    "Proposal",
    "Quadrature",
    "Recorded",
    "Recurrence",
    "Refinable",
    "Rows",
    "Run",
    "Sample",
    "SampledSystem",
    "Sampler",
    "Seed",
    "Solution",
    "Solver",
    "Span",
    "Spans",
    "Stepping",
    "StrikePayoff",
    "Surrogate",
    "System",
    "Tally",
    "TimeGrid",
    "Words",
    "as_estimator",
    "block_size",
    "call_on_points",
    "checked_solver",
    "checks",
    "choose_solver",
    "closed_form",
    "default_solver",
    "default_threads",
    "exp_in_place",
    "few_points",
    "gauss_rule",
    "hermite",
    "hookimpl",
    "kernel",
    "legendre",
    "missed",
    "paths_first",
    "paths_last",
    "probe_condition",
    "product_rows",
    "proposals",
    "require_one_grid",
    "resolve",
    "seed_number",
    "serial_blas",
    "stepping_of",
    "summing_kernel",
    "termwise",
    "until_accurate",
]
