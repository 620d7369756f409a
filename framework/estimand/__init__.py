"""Expectations, integrals and option prices to a stated accuracy."""

import typing as _typing

from estimand._missing_names import MissingName as _MissingName
from estimand.closed_forms.exact import exact
from estimand.closed_forms.implied_volatility import implied_vol
from estimand.core import hookspecs as _hookspecs
from estimand.core.budget import Budget
from estimand.core.diagnostics import Diagnostic
from estimand.core.result import Estimate
from estimand.derivatives.derivative import Derivative
from estimand.derivatives.greeks import Greeks
from estimand.methods import builtins as _builtins
from estimand.methods.automatic import Automatic
from estimand.methods.bases.classical import Chebyshev, Hermite, Legendre
from estimand.methods.bases.laguerre import Laguerre
from estimand.methods.bases.listed import Controls, Exponentials
from estimand.methods.bases.polynomials import Monomials, Polynomials
from estimand.methods.cubature import Cubature
from estimand.methods.estimate import estimate
from estimand.methods.least_squares.cg import CG
from estimand.methods.least_squares.mcls import MCLS
from estimand.methods.least_squares.qr import QR
from estimand.methods.monte_carlo import MonteCarlo
from estimand.methods.pseudorandom import Random
from estimand.methods.tensor_gauss import TensorGauss
from estimand.methods.time_steps.multilevel import Multilevel
from estimand.methods.time_steps.richardson import Richardson
from estimand.models.black_scholes import BlackScholes
from estimand.models.diffusion import Diffusion
from estimand.models.stochastic_volatility.heston import Heston
from estimand.models.stochastic_volatility.jacobi import Jacobi
from estimand.options.american import American
from estimand.options.barriers import KnockIn, KnockOut
from estimand.options.bermudan import Bermudan
from estimand.options.cash_flows import Autocallable, CashFlows
from estimand.options.option import Option
from estimand.options.payoffs import (
    Call,
    Cash,
    DigitalCall,
    DigitalPut,
    Indicator,
    PositivePart,
    Put,
)
from estimand.options.underlyings import (
    Average,
    Basket,
    Best,
    Fixing,
    GeometricAverage,
    Maximum,
    Minimum,
    Worst,
)
from estimand.problems.expectation import Expectation
from estimand.problems.integral import Integral
from estimand.problems.observed import Observed
from estimand.study.claims import Claim, Printed
from estimand.study.grid import Only, sweep
from estimand.study.results import Results
from estimand.study.store.errors import RecordError
from estimand.study.store.rows import Row
from estimand.study.study import Study
from estimand.study.text import Math
from estimand.support.curve import Curve
from estimand.support.errors import (
    AccuracyWarning,
    EstimandError,
    EvaluationError,
    InputWarning,
    InvalidInput,
    PluginWarning,
    Unsupported,
)
from estimand.support.registry import Origin as _Origin
from estimand.support.registry import make, register, unregister
from estimand.support.registry import registry as _registry

__version__ = "0.2.0"

__all__ = [
    "CG",
    "MCLS",
    "QR",
    "AccuracyWarning",
    "American",
    "Autocallable",
    "Automatic",
    "Average",
    "Basket",
    "Bermudan",
    "Best",
    "BlackScholes",
    "Budget",
    "Call",
    "Cash",
    "CashFlows",
    "Chebyshev",
    "Claim",
    "Controls",
    "Cubature",
    "Curve",
    "Derivative",
    "Diagnostic",
    "Diffusion",
    "DigitalCall",
    "DigitalPut",
    "EstimandError",
    "Estimate",
    "EvaluationError",
    "Expectation",
    "Exponentials",
    "Fixing",
    "GeometricAverage",
    "Greeks",
    "Hermite",
    "Heston",
    "Indicator",
    "InputWarning",
    "Integral",
    "InvalidInput",
    "Jacobi",
    "KnockIn",
    "KnockOut",
    "Laguerre",
    "Legendre",
    "Math",
    "Maximum",
    "Minimum",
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

_registry.specify(_hookspecs)
_registry.add(_builtins, _Origin("builtins", "estimand", __version__))

if not _typing.TYPE_CHECKING:  # A type checker would take it to mean that every name exists.

    def __getattr__(name: str) -> object:
        raise AttributeError(_MissingName(name))
