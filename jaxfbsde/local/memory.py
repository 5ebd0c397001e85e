"""How many numbers a run of the default scheme holds at once on one device."""

import math
from typing import NamedTuple

from ..equation.problem import Problem
from ..equation.traits import driver_reads, has_controlled_noise, value_shape
from ..memory import parameter_count, problem_work, wall_numbers
from ..runtime.execution import Execution
from .lattice.march import PIECES
from .plan.grid import SAMPLES
from .plan.pilot import PATHS, SOURCE_PATHS
from .sweep.trend import has_full_form
from .verify.batches import plan_pass

# The arrays that one particle of the sweep holds, of the size of its state and of its ridges.
_STATES, _RIDGES = 40, 88
_STEP_STATES = 90  # more of them, in the remedies for dynamics that the user's functions give
_ASKED_RIDGES = 22  # for each component of a system. Only one is fitted at a time.
_COUPLINGS, _HESSIANS = 8, 8  # copies of the Jacobian of a system, and of a policy's Hessian
_PILOT_STATES = 6
_BLOCK_STATES = 24  # of a fresh path: its drift and its noise over each block of time
# Copies of its own arrays that a function costs, at both ends of a pair and differentiated.
_COPIES = {"f": 4, "g": 16, "obstacle": 8, "mu": 7, "sigma": 7, "step": 7}
_USUAL_COPIES = 12
_WALL_COPIES = 12  # of the walls' gradients, which are an array of their own for each wall
_TAPE_NUMBERS = 2**23  # lanes × steps × dimensions that reverse mode holds at once
_TAPE_STATES, _TAPE_SCALARS = 7, 24  # in each step's checkpoint of a lane
GROUPS = 16  # of the paths of a derivative, whose spread bounds its noise


class Size(NamedTuple):
    """The counts that a run's memory depends on, beyond those of the problem."""

    M: int
    N: int
    particles: int
    slices: int
    anchors: int
    guided: bool
    feature_work: int  # numbers for one point in the user's features
    nodes: int  # of a lattice


def numbers_held(problem: Problem, size: Size, execution: Execution) -> int:
    """The most that the pilot, the lattices, the sweep or the fresh pass holds."""
    d, width, work = problem.d, max(problem.d, problem.q), problem_work(problem)
    used = driver_reads(problem)
    functions = max(
        [size.feature_work, *(_COPIES.get(name, _USUAL_COPIES) * work[name] for name in work)]
    )
    functions += _WALL_COPIES * wall_numbers(problem)
    ridges = size.anchors + 16  # with those of the features, roughly
    states = _STATES + _STEP_STATES * bool(work.keys() & {"mu", "sigma", "step"})
    point = states * width + functions + _RIDGES * ridges
    m = math.prod(value_shape(problem))
    if problem.system is not None:
        couplings = _COUPLINGS * m * (width if used["z"] else 1)
        point += m * (states * width + _ASKED_RIDGES * ridges + functions // 4 + couplings)
    if has_controlled_noise(problem):
        point += _HESSIANS * d * (width + ridges)

    pilot = PATHS * (_PILOT_STATES * width + functions // 2)
    if used["t"] or used["x"]:
        pilot = max(
            pilot, 2 * SOURCE_PATHS * len(SAMPLES) * (width // 2 + max(width, *work.values()))
        )
    row = (20 + ridges) * d + 2 * d * d * has_full_form(size.particles, d) + 20 * ridges
    model = (size.slices + 1) * (m * row + size.nodes)
    lattices = size.nodes * (4 * (size.slices + 1 + PIECES) + width + work["f"] + work["g"])
    steps = execution.steps_held(size.slices, size.particles, problem.x0)
    sweep = size.particles * (steps * width + point) // execution.devices
    lanes = plan_pass(problem, size.M, execution).lanes
    trails = 10 * m * size.N * (size.M // lanes)
    fresh = (
        lanes * (point + _BLOCK_STATES * width) + 32 * m * size.M
    ) // execution.devices + trails
    # A sweep's slices are copied once, and a guided one keeps those of the last.
    stages = pilot, model + lattices, (2 + size.guided) * model + sweep, 2 * model + fresh
    return max(stages) + parameter_count(problem) + 16 * size.N + 2**15


def tape_lanes(problem: Problem, paths: int, steps: int, execution: Execution) -> int:
    """The paths that are differentiated at once."""
    fitting = _TAPE_NUMBERS // (steps * max(problem.d, problem.q))
    return max(min(plan_pass(problem, paths, execution).lanes, fitting, -(-paths // GROUPS)), 2)


def numbers_taped(problem: Problem, M: int, N: int, execution: Execution) -> int:
    """What a derivative adds."""
    lanes = tape_lanes(problem, M, N + 1, execution)
    tape = lanes * (N + 1) * (_TAPE_STATES * max(problem.d, problem.q) + _TAPE_SCALARS)
    tape *= math.prod(value_shape(problem))
    return tape // execution.devices
