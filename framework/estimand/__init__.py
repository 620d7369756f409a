"""Expectations, integrals and option prices to a stated accuracy."""

from estimand.core.budget import Budget
from estimand.core.errors import (
    AccuracyWarning,
    EstimandError,
    EvaluationError,
    InvalidInput,
    PluginWarning,
    Unsupported,
)
from estimand.core.registry import Origin as _Origin
from estimand.core.registry import make, register, unregister
from estimand.core.registry import registry as _registry
from estimand.core.result import Estimate
from estimand.methods import builtins as _builtins
from estimand.methods.bases.classical import Chebyshev, Hermite, Legendre
from estimand.methods.bases.laguerre import Laguerre
from estimand.methods.bases.listed import Controls, Exponentials
from estimand.methods.bases.polynomials import Monomials, Polynomials
from estimand.methods.closed_forms.implied import implied_vol
from estimand.methods.closed_forms.values import exact
from estimand.methods.estimate import estimate
from estimand.methods.estimators.automatic import Automatic
from estimand.methods.estimators.cubature import Cubature
from estimand.methods.estimators.mcls import MCLS
from estimand.methods.estimators.monte_carlo import MonteCarlo
from estimand.methods.estimators.multilevel import Multilevel
from estimand.methods.estimators.richardson import Richardson
from estimand.methods.estimators.tensor_gauss import TensorGauss
from estimand.methods.samplers.random import Random
from estimand.methods.solvers.cg import CG
from estimand.methods.solvers.qr import QR
from estimand.models.black_scholes import BlackScholes
from estimand.models.diffusion import Diffusion
from estimand.models.heston import Heston
from estimand.models.jacobi import Jacobi
from estimand.problems.bermudan import Bermudan
from estimand.problems.expectation import Expectation
from estimand.problems.integral import Integral
from estimand.problems.observed import Observed
from estimand.problems.option import Option
from estimand.problems.payoffs import (
    Call,
    DigitalCall,
    DigitalPut,
    Indicator,
    KnockOut,
    PositivePart,
    Put,
)
from estimand.problems.underlyings import Average, Basket, Best, GeometricAverage, Worst
from estimand.study.claims import Claim, Printed
from estimand.study.grid import Only, sweep
from estimand.study.record import RecordError
from estimand.study.results import Results
from estimand.study.rows import Row
from estimand.study.study import Study

__version__ = "0.1.0"

__all__ = [
    "CG",
    "MCLS",
    "QR",
    "AccuracyWarning",
    "Automatic",
    "Average",
    "Basket",
    "Bermudan",
    "Best",
    "BlackScholes",
    "Budget",
    "Call",
    "Chebyshev",
    "Claim",
    "Controls",
    "Cubature",
    "Diffusion",
    "DigitalCall",
    "DigitalPut",
    "EstimandError",
    "Estimate",
    "EvaluationError",
    "Expectation",
    "Exponentials",
    "GeometricAverage",
    "Hermite",
    "Heston",
    "Indicator",
    "Integral",
    "InvalidInput",
    "Jacobi",
    "KnockOut",
    "Laguerre",
    "Legendre",
    "Monomials",
    "MonteCarlo",
    "Multilevel",
    "Observed",
    "Only",
    "Option",
    "PluginWarning",
    "Polynomials",
    "PositivePart",
    "Printed",
    "Put",
    "Random",
    "RecordError",
    "Results",
    "Richardson",
    "Row",
    "Study",
    "TensorGauss",
    "Unsupported",
    "Worst",
    "estimate",
    "exact",
    "implied_vol",
    "make",
    "register",
    "sweep",
    "unregister",
]

_registry.add(_builtins, _Origin("builtins", "estimand", __version__))
