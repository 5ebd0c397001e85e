"""How many numbers a run of the default scheme holds at once on one device."""

import math

from ..equation.problem import Problem
from ..equation.traits import driver_reads, has_controlled_noise, value_shape
from ..memory import parameter_count, problem_work, wall_numbers
from ..plan.clock import SAMPLES
from ..plan.pilot import PATHS
from ..regression.trend import has_full_form
from ..runtime.execution import Execution
from .lattice.march import PIECES
from .lattice.table import node_count
from .size import Size

# The arrays that one particle of the sweep holds, of the size of its state and of its ridges.
_STATES, _RIDGES = 40, 88
_STEP_STATES = 90  # more of them, in the remedies for dynamics that the user's functions give
_ASKED_RIDGES = 22  # for each component of a system. Only one is fitted at a time.
_COUPLINGS, _HESSIANS = 8, 8  # copies of the Jacobian of a system, and of a policy's Hessian
_PILOT_STATES = 6
_BLOCK_STATES = 24  # of a fresh path: its drift and its noise over each block of time
# Copies of its own arrays that a function costs, at both ends of a pair and differentiated.
_COPIES = {"f": 4, "g": 16, "obstacle": 8, "mu": 7, "sigma": 10, "step": 7}
_USUAL_COPIES = 12
_WALL_COPIES = 12  # of the walls' gradients, which are an array of their own for each wall
_TAPE_NUMBERS = 2**23  # lanes × steps × dimensions that reverse mode holds at once
_TAPE_STATES, _TAPE_SCALARS = 7, 24  # in each step's checkpoint of a lane
SLOPE_GROUPS = 16  # of the paths of a derivative, whose spread bounds its noise


def numbers_held(problem: Problem, shape: Size, feature_work: int, execution: Execution) -> int:
    """The most that the pilot, the lattices, the sweep or the fresh pass holds."""
    d, width, work = problem.d, max(problem.d, problem.q), problem_work(problem)
    used, nodes = driver_reads(problem), node_count(problem, shape.steps)
    functions = max(
        [feature_work, *(_COPIES.get(name, _USUAL_COPIES) * work[name] for name in work)]
    )
    functions += _WALL_COPIES * wall_numbers(problem)
    ridges = shape.anchors + 16  # with those of the features, roughly
    states = _STATES + _STEP_STATES * bool(work.keys() & {"mu", "sigma", "step"})
    point = states * width + functions + _RIDGES * ridges
    m = math.prod(value_shape(problem))
    if problem.equations is not None:
        couplings = _COUPLINGS * m * (width if used["z"] else 1)
        point += m * (states * width + _ASKED_RIDGES * ridges + functions // 4 + couplings)
    if has_controlled_noise(problem):
        point += _HESSIANS * d * (width + ridges)

    pilot = PATHS * (_PILOT_STATES * width + functions // 2)
    if used["t"] or used["x"]:
        pilot = max(pilot, 16 * len(SAMPLES) * (width // 2 + max(width, *work.values())))
    row = (20 + ridges) * d + 2 * d * d * has_full_form(shape.particles, d) + 20 * ridges
    model = (shape.slices + 1) * (m * row + nodes)
    lattices = nodes * (4 * (shape.slices + 1 + PIECES) + width + work["f"] + work["g"])
    steps = execution.steps_held(shape.slices, shape.particles, problem.x0)
    sweep = shape.particles * (steps * width + point) // execution.devices
    lanes, trails = shape.lanes, 10 * m * shape.steps * shape.batches
    fresh = (
        lanes * (point + _BLOCK_STATES * width) + 64 * m * shape.paths
    ) // execution.devices + trails
    # A sweep's slices are copied once, and a guided one keeps those of the last.
    stages = pilot, model + lattices, 3 * model + sweep, 2 * model + fresh
    return max(stages) + parameter_count(problem) + 16 * shape.steps + 2**15


def tape_lanes(problem: Problem, paths: int, shape: Size) -> int:
    """The paths that are differentiated at once."""
    fitting = _TAPE_NUMBERS // ((shape.steps + 1) * max(problem.d, problem.q))
    return max(min(shape.lanes, fitting, -(-paths // SLOPE_GROUPS)), 2)


def numbers_taped(problem: Problem, M: int, shape: Size, execution: Execution) -> int:
    """What a derivative adds."""
    lanes = tape_lanes(problem, M, shape)
    tape = lanes * (shape.steps + 1) * (_TAPE_STATES * max(problem.d, problem.q) + _TAPE_SCALARS)
    tape *= math.prod(value_shape(problem))
    return tape // execution.devices
