"""Semilinear parabolic PDEs in 1 to 10,000 dimensions, with an error bar, in JAX."""

from . import drivers, problems
from .core.newton import newton_y
from .core.paths import Step, forward_paths
from .core.regression import llr_gradient
from .core.status import SolveError, Status
from .core.step import backward_step
from .ensemble import EnsembleMean
from .equation.control.problem import ControlProblem
from .equation.events import Events
from .equation.forward import GeometricBrownian, LowRank, OrnsteinUhlenbeck
from .equation.gradient_driver import from_gradient
from .equation.jumps import Jumps
from .equation.merton import Merton
from .equation.pde import initial_value_problem, residual
from .equation.problem import Problem
from .equation.square_root import CoxIngersollRoss, Heston
from .equation.walls import Absorbing, Reflecting
from .local.scheme import LocalRegression
from .results.solution import OutsideParticlesWarning, Solution
from .results.storage import load, save
from .solver import solve
from .tolerance import solve_to

__version__ = "0.1.0"

__all__ = [
    "Absorbing",
    "ControlProblem",
    "CoxIngersollRoss",
    "EnsembleMean",
    "Events",
    "GeometricBrownian",
    "Heston",
    "Jumps",
    "LocalRegression",
    "LowRank",
    "Merton",
    "OrnsteinUhlenbeck",
    "OutsideParticlesWarning",
    "Problem",
    "Reflecting",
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
