"""Any kind of problem, in the one form that the default scheme takes."""

from .auxiliary import steered
from .control.lowering import as_problem
from .control.problem import ControlProblem
from .problem import Problem, lowered

AnyProblem = Problem | ControlProblem


def solvable(problem: AnyProblem) -> Problem:
    """With every function traced. A problem that is in that form already stays as it is."""
    if isinstance(problem, ControlProblem):
        return as_problem(problem)
    return steered(problem) if problem.equations is None else lowered(problem)
