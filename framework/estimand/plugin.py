"""What plugin authors build on: the interfaces, the block runner and the array-level kernels.

Call the kernels from Python, never from inside a cached kernel of your own: numba's cache does not
see a change in another file.

The public names are those in ``__all__``. The few others that this module imports serve the
plugins that ship with Estimand, and may change in any release.
"""

from estimand.closed_forms.exact import closed_form
from estimand.core.basis import Basis, Bounded, Features, Nested
from estimand.core.capabilities import (
    ConsultsPlugins,
    Convergence,
    DeclaresConvergence,
    Reviewable,
    convergence_of,
)
from estimand.core.estimator import Estimator, Quadrature, Run
from estimand.core.hookspecs import hookimpl
from estimand.core.model import Model, TimeGrid
from estimand.core.noise import Noise
from estimand.core.problem import Observation, Problem, Recorded
from estimand.core.proposal import Proposal, proposals
from estimand.core.sampler import Block, Draw, Sampler, Span
from estimand.core.solver import STORABLE_ENTRIES, Rows, Solution, Solver, System
from estimand.core.stepping import Refinable, Stepping, stepping_of
from estimand.derivatives.policies import FitsPolicies, FittedPolicies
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
from estimand.kernels.normal import black_formula, normal_cdf
from estimand.kernels.polynomials import product_rows
from estimand.methods.bases.factors import Factor, Recurrence, hermite, legendre
from estimand.methods.bases.index_sets import INDEX_SETS, IndexSet
from estimand.methods.bases.products import ProductFeatures
from estimand.methods.check_points import CheckPoints as CheckPoints
from estimand.methods.estimate import MethodLike, as_estimator
from estimand.methods.least_squares.cg import probe_condition
from estimand.methods.least_squares.choice import checked_solver, choose_solver, default_solver
from estimand.methods.least_squares.fitted_control import FittedControl
from estimand.methods.least_squares.normal_equations import NormalEquations
from estimand.methods.least_squares.scaling import column_norms, unit_of
from estimand.methods.least_squares.surrogate import Surrogate
from estimand.methods.least_squares.systems import ArraySystem, SampledSystem
from estimand.methods.time_steps.exact_steps import date_to_date as date_to_date
from estimand.models.brownian import Construction as Construction
from estimand.models.capabilities import (
    AffineFactors,
    AffineReturns,
    Bridges,
    CharacteristicFunction,
    ChoosesScheme,
    ConditionallyLogNormal,
    DropsPrices,
    HasBridges,
    HasTimeScale,
    IndependentReturns,
    LogMoments,
    LogNormal,
    PathsJump,
    PathTransform,
    PriceMoments,
    StepsExactly,
)
from estimand.models.stochastic_volatility.schemes import HestonScheme
from estimand.models.timeline import discounts_of
from estimand.options.cash_flows import TimedPayoff
from estimand.options.paths import FinePaths, Paths
from estimand.options.payoffs import Payoff, StrikePayoff
from estimand.options.pieces import Condition, Piece, SumOfPieces, pieces_of
from estimand.options.rules import LinearForm
from estimand.problems.capabilities import (
    IndependentInputs,
    Invertible,
    Kink,
    KinkedProblem,
    Marginal,
    OnPaths,
)
from estimand.problems.combination import Combination, require_one_grid, termwise
from estimand.problems.modes import Mode as Mode
from estimand.problems.modes import Survey as Survey
from estimand.problems.modes import survey as survey
from estimand.problems.modes import within_domain as within_domain
from estimand.problems.transformed import Transformed
from estimand.sampling.blocks import Spans, block_size
from estimand.sampling.guards.bumps import hidden_peak as hidden_peak
from estimand.sampling.moments import Moments
from estimand.sampling.sample import Sample
from estimand.sampling.stopping import missed, until_accurate
from estimand.sampling.tally import NO_VARIATION, Tally, few_points
from estimand.support import checks
from estimand.support.calls.counts import counting
from estimand.support.calls.user_functions import call_on_points
from estimand.support.component import Component
from estimand.support.protocols import offers
from estimand.support.registry import registered, resolve
from estimand.support.seeds import Seed, seed_number
from estimand.support.workers import default_threads, serial_blas

__all__ = [  # noqa: RUF022 - grouped by use. The comments are the headings of the reference.
    # Every plugin
    "hookimpl",
    "Component",
    "checks",
    "resolve",
    "registered",
    "offers",
    "ConsultsPlugins",
    "Array",
    "Indices",
    "Words",
    # Problems
    "Problem",
    "Noise",
    "Observation",
    "Recorded",
    "Transformed",
    "Combination",
    "termwise",
    "counting",
    "call_on_points",
    "closed_form",
    # What a problem may declare
    "Refinable",
    "Stepping",
    "stepping_of",
    "IndependentInputs",
    "Marginal",
    "Invertible",
    "OnPaths",
    "KinkedProblem",
    "Kink",
    "Reviewable",
    # Models and payoffs
    "Model",
    "TimeGrid",
    "HestonScheme",
    "discounts_of",
    "Payoff",
    "StrikePayoff",
    "TimedPayoff",
    "Paths",
    "FinePaths",
    "LinearForm",
    # Payoffs with several kinks
    "SumOfPieces",
    "Piece",
    "Condition",
    "pieces_of",
    # What a model may declare
    "LogNormal",
    "IndependentReturns",
    "DropsPrices",
    "LogMoments",
    "PriceMoments",
    "CharacteristicFunction",
    "ConditionallyLogNormal",
    "HasBridges",
    "Bridges",
    "AffineReturns",
    "AffineFactors",
    "HasTimeScale",
    "ChoosesScheme",
    "PathTransform",
    "PathsJump",
    "StepsExactly",
    # Estimators and quadratures
    "Estimator",
    "Quadrature",
    "Run",
    "MethodLike",
    "as_estimator",
    "Convergence",
    "DeclaresConvergence",
    "convergence_of",
    "Proposal",
    "proposals",
    "FitsPolicies",
    "FittedPolicies",
    # Samplers and seeds
    "Sampler",
    "Draw",
    "Span",
    "Block",
    "Seed",
    # The block loop and the stopping rule
    "Sample",
    "Spans",
    "block_size",
    "Tally",
    "Moments",
    "until_accurate",
    "missed",
    "few_points",
    "NO_VARIATION",
    # Bases
    "Basis",
    "Features",
    "Nested",
    "Bounded",
    "require_one_grid",
    # Product bases, built from one family of functions for each variable
    "ProductFeatures",
    "IndexSet",
    "INDEX_SETS",
    "Factor",
    "Recurrence",
    "hermite",
    "legendre",
    "product_rows",
    # Solvers
    "Solver",
    "System",
    "Rows",
    "Solution",
    "STORABLE_ENTRIES",
    "default_solver",
    "probe_condition",
    # Fitting by least squares
    "SampledSystem",
    "ArraySystem",
    "checked_solver",
    "choose_solver",
    "NormalEquations",
    "FittedControl",
    "Surrogate",
    "column_norms",
    "unit_of",
    # Compiled kernels
    "kernel",
    "summing_kernel",
    "paths_first",
    "paths_last",
    "exp_in_place",
    "normal_cdf",
    "black_formula",
    "gauss_rule",
    # Working outside estimate
    "seed_number",
    "default_threads",
    "serial_blas",
]
