"""The built-in components, registered through the same hooks as any plugin's."""

from estimand.core.component import Component
from estimand.core.hookspecs import hookimpl
from estimand.core.proposal import Proposal
from estimand.core.solver import Solver, System
from estimand.methods.bases.classical import Chebyshev, Hermite, Legendre
from estimand.methods.bases.laguerre import Laguerre
from estimand.methods.bases.listed import Controls, Exponentials
from estimand.methods.bases.polynomials import Monomials, Polynomials
from estimand.methods.estimators.automatic import Automatic
from estimand.methods.estimators.cubature import Cubature
from estimand.methods.estimators.mcls import MCLS
from estimand.methods.estimators.monte_carlo import MonteCarlo
from estimand.methods.estimators.multilevel import Multilevel
from estimand.methods.estimators.richardson import Richardson
from estimand.methods.estimators.tensor_gauss import TensorGauss
from estimand.methods.samplers.random import Random
from estimand.methods.solvers.cg import CG
from estimand.methods.solvers.choice import default_solver
from estimand.methods.solvers.qr import QR
from estimand.models.black_scholes import BlackScholes
from estimand.models.diffusion import Diffusion
from estimand.models.heston import Heston
from estimand.models.jacobi import Jacobi
from estimand.models.schemes import (
    ABR,
    FullTruncation,
    NinomiyaVictoir,
    OrnsteinUhlenbeck,
    PartialTruncation,
    QuadraticExponential,
    Reflection,
)


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Name the built-in components."""
    return {
        "black-scholes": BlackScholes,
        "heston": Heston,
        "jacobi": Jacobi,
        "diffusion": Diffusion,
        "full-truncation": FullTruncation,
        "random": Random,
        "legendre": Legendre,
        "chebyshev": Chebyshev,
        "hermite": Hermite,
        "polynomials": Polynomials,
        "monomials": Monomials,
        "exponentials": Exponentials,
        "controls": Controls,
        "qr": QR,
        "cg": CG,
        "mcls": MCLS,
        "tensor-gauss": TensorGauss,
        "auto": Automatic,
        "monte-carlo": MonteCarlo,
        "cubature": Cubature,
        "partial-truncation": PartialTruncation,
        "reflection": Reflection,
        "abr": ABR,
        "ou": OrnsteinUhlenbeck,
        "qe": QuadraticExponential,
        "ninomiya-victoir": NinomiyaVictoir,
        "multilevel": Multilevel,
        "richardson": Richardson,
        "laguerre": Laguerre,
    }


@hookimpl(trylast=True)
def estimand_choose_solver(system: System) -> Solver:
    """Answer when no other plugin has."""
    return default_solver(system)


@hookimpl
def estimand_propose_methods() -> list[Proposal]:
    """Offer the method that asks nothing of a problem."""
    return [Proposal(MonteCarlo(), "plain Monte Carlo suits any problem", priority=-100)]
