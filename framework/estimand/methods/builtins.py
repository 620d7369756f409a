"""The built-in components, registered through the same hooks as any plugin's."""

from estimand.core.component import Component
from estimand.core.hookspecs import hookimpl
from estimand.methods.estimators.cubature import Cubature
from estimand.methods.estimators.monte_carlo import MonteCarlo
from estimand.methods.estimators.tensor_gauss import TensorGauss
from estimand.methods.samplers.random import Random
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
        "tensor-gauss": TensorGauss,
        "monte-carlo": MonteCarlo,
        "cubature": Cubature,
        "partial-truncation": PartialTruncation,
        "reflection": Reflection,
        "abr": ABR,
        "ou": OrnsteinUhlenbeck,
        "qe": QuadraticExponential,
        "ninomiya-victoir": NinomiyaVictoir,
    }
