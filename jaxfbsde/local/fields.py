"""Which kind of field a problem has."""

from ..equation.problem import Problem
from .control.field import ControlField
from .model.field import LocalField
from .systems.field import SystemField


def field_kind(problem: Problem) -> type[LocalField]:
    """That of a problem in the solver's form."""
    if problem.control is not None:
        return ControlField
    return LocalField if problem.system is None else SystemField
