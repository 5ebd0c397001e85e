"""Semilinear parabolic PDEs in 1 to 10,000 dimensions, with an error bar, in JAX."""

from . import drivers, problems
from .core.newton import newton_y
from .core.paths import Step, forward_paths
from .core.regression import llr_gradient
from .core.step import backward_step
from .dynamics.events import Events
from .dynamics.jumps import Jumps
from .dynamics.walls import Absorbing, Reflecting
from .equation.control.problem import ControlProblem
from .equation.gradient_driver import from_gradient
from .equation.pde import initial_value_problem, residual
from .equation.problem import Problem
from .markets.forward import GeometricBrownian, LowRank, OrnsteinUhlenbeck
from .markets.merton import Merton
from .markets.square_root import CoxIngersollRoss, Heston
from .results.solution import OutsideParticlesWarning, Solution
from .results.storage import load, save
from .schemes.ensemble import EnsembleMean
from .schemes.local import LocalRegression
from .solver import solve
from .status import SolveError, Status
from .tolerance.loop import solve_to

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
