"""Semilinear parabolic PDEs in 1 to 10,000 dimensions, with an error bar, in JAX."""

from . import drivers, problems
from .ensemble import EnsembleMean
from .forward import GeometricBrownian, LowRank, OrnsteinUhlenbeck
from .local.scheme import LocalRegression
from .newton import newton_y
from .paths import Step, forward_paths
from .pde import from_gradient, initial_value_problem, residual
from .problem import Problem
from .regression import llr_gradient
from .solution import OutsideParticlesWarning, Solution
from .solver import solve
from .status import SolveError, Status
from .step import backward_step
from .storage import load, save
from .tolerance import solve_to

__version__ = "0.1.0"

__all__ = [
    "EnsembleMean",
    "GeometricBrownian",
    "LocalRegression",
    "LowRank",
    "OrnsteinUhlenbeck",
    "OutsideParticlesWarning",
    "Problem",
    "Solution",
    "SolveError",
    "Status",
    "Step",
    "backward_step",
    "drivers",
    "forward_paths",
    "from_gradient",
    "initial_value_problem",
    "llr_gradient",
    "load",
    "newton_y",
    "problems",
    "residual",
    "save",
    "solve",
    "solve_to",
]
