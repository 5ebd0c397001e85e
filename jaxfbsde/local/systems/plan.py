"""One plan for all the components, from a pilot for each."""

import jax
from jaxtyping import Scalar

from ...equation.problem import Problem, altered
from ...equation.system import component, component_numbers
from ...runtime.arrays import xp
from ..plan.pilot import Pilot, look
from .components import in_turn


def pilot_of(problem: Problem, N: Scalar) -> Pilot:
    """For a system, that of the fastest component, with any jump or hinge that another has.

    Importance sampling and the search for modes would lead each component's paths elsewhere.
    """
    if problem.system is None:
        return look(problem, N)
    alone = altered(problem, system=None)
    pilots: Pilot = in_turn(
        lambda i: look(component(alone, i), N, is_alone=False), component_numbers(problem)
    )
    fastest = xp.argmax(problem.T * pilots.stiffness + pilots.steering.peak)
    pilot: Pilot = jax.tree.map(lambda rows: rows[fastest], pilots)
    if (survey := pilots.survey) is not None and pilot.survey is not None:
        breaks = None if survey.breaks is None else xp.any(survey.breaks)
        pilot = pilot._replace(
            survey=pilot.survey._replace(breaks=breaks, has_corner=xp.any(survey.has_corner))
        )
    return pilot._replace(
        jumps=xp.any(pilots.jumps),
        is_hinged=xp.any(pilots.is_hinged) & ~xp.any(pilots.jumps),
        unseen=pilots.unseen,
        needs=pilot.needs._replace(are_known=False),
    )
