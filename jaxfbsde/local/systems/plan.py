"""One plan for all the components, from a pilot for each."""

import jax
from jaxtyping import Scalar

from ...equation.problem import Problem, altered
from ...equation.system import component, component_numbers
from ...runtime.arrays import xp
from ..plan.design_points import design_points
from ..plan.pilot import SEED, SOURCE_PATHS, Pilot, look
from ..plan.switch_times import switch_times
from .components import in_turn


def pilot_of(problem: Problem, N: Scalar) -> Pilot:
    """All that can be known before any fitting."""
    pilot = look(problem, N) if problem.system is None else _of_system(problem, N)
    return pilot._replace(
        switches=switch_times(problem, pilot.ends[:SOURCE_PATHS]),
        design_points=design_points(problem, SEED),
    )


def _of_system(problem: Problem, N: Scalar) -> Pilot:
    """That of the fastest component, with any jump or hinge that another has.

    Importance sampling and the search for modes would lead each component's paths elsewhere.
    """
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
        span=xp.max(pilots.span),
        needs=pilot.needs._replace(are_known=False),
    )
