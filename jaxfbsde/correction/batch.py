"""One batch of fresh paths on the three grids, or of probes. One program walks either."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..backward.sweep import Fitted
from ..equation.problem import Problem, driving_part
from ..equation.ramps import softened
from ..equation.system import Values, components, slopes_of
from ..equation.traits import has_controlled_noise, is_linear
from ..model.slice import evaluate
from ..noise import Seed
from ..plan.grid import Grid
from ..plan.pilot import Pilot
from ..runtime.execution import Execution
from ..runtime.loops import select
from ..scaling import finite, size
from ..schemes.size import Size
from .lanes import Branch, Course, Lanes, Sums
from .levels import LEVELS, level_nodes
from .mixture import with_shifted
from .probes import Probe, nothing_found
from .strata import layout
from .variates import has_curvature, traces_of
from .visit import Visit
from .walk import Walk


class Round(NamedTuple):
    """So many plain paths and probes, on noise of their own. The paths' batches come first."""

    label: Int[Array, " 3"]
    paths: Int[Array, ""]
    probes: Int[Array, ""]
    M: Int[Array, ""]  # the plain paths of the whole run

    def path_batches(self, shape: Size) -> Int[Array, ""]:
        """How many batches its paths fill."""
        return -(-with_shifted(self.paths) // shape.lanes)

    def batches(self, shape: Size) -> Int[Array, ""]:
        """With those of its probes."""
        return self.path_batches(shape) - (-self.probes // shape.batch_probes)


class Found(NamedTuple):
    """What one batch found."""

    sums: Float[Array, "B levels 4 m"]
    gaps: Float[Array, "B m"]
    status: Int[Array, "B levels"]
    weights: Float[Array, " B"]  # as in `mixture`
    bias: Float[Array, "probes 2 m"]
    trail: Float[Array, "N+1 3 m"]
    start: Values


def course_of(
    problem: Problem, pilot: Pilot, grid: Grid, thinned: Grid, fitted: Fitted, is_bare: bool = False
) -> Course:
    """That through a fitted model. A bare one has no variates for curvature."""
    model = fitted.model
    is_bent = not is_bare and has_curvature(model.basis) and not has_controlled_noise(problem)
    gradients = evaluate(model.basis, model.slice(0), problem.x0).gradient
    z = finite(driving_part(problem, slopes_of(problem, 0 * problem.T, problem.x0, gradients)))
    return Course(
        problem,
        model,
        grid,
        thinned,
        pilot.resolution,
        fitted.importance(),
        jnp.max(fitted.stats["drift_squared"]),
        pilot.floor,
        traces_of(model) if is_bent else None,
        layout(z[jnp.argmax(size(z, 1))], grid, pilot.design_points, problem.driving),
    )


def walk_batch(
    course: Course, shape: Size, execution: Execution, seed: Seed, turn: Round, i: Array
) -> Found:
    """Batch number i of a round."""
    problem, first_probe = course.problem, (i - turn.path_batches(shape)) * shape.batch_probes
    paths, of_probes = i * shape.lanes + execution.particles(shape.lanes), first_probe >= 0
    bridges = course.layout.bridges(seed, paths, turn.paths, problem.driving)
    transition = course.transition(seed, turn.paths)
    levels = level_nodes(problem, course.grid)
    numbers = first_probe + execution.particles(shape.batch_probes)
    # The ramps of the probes' own steps.
    ramped = softened(problem, problem.T / course.grid.N.astype(problem.T.dtype))

    def walk(number: Array, state: tuple) -> tuple:
        """A level, and then the nested simulation; or a continuation of the probes."""
        (found, first), lanes = state, Lanes(paths, paths < turn.paths)
        probe = functools.partial(Probe, ramped, course.grid, seed, shape.repeats)
        if not is_linear(problem):
            probing = jax.vmap(lambda n, first: probe(n, number > 0, first).lanes())(numbers, first)
            probing = jax.tree.map(lambda a: execution.shard(a.reshape(-1, *a.shape[2:])), probing)
            lanes = select(of_probes, probing, _unbranched(lanes, probing.branch))
        nodes = levels[jnp.where(of_probes | (number == LEVELS), 0, number)]
        nesting = None if problem.obstacle is None else (2 * shape.repeats, number == LEVELS)
        noise = bridges._replace(is_used=~of_probes & (number < LEVELS))
        walked, trail = Walk(Visit(course, transition, True), lanes, noise)(nodes, nesting)
        if not is_linear(problem):
            by_probe = jax.tree.map(lambda a: a.reshape(len(numbers), -1, *a.shape[1:]), walked)
            first, bias = jax.vmap(lambda n, first, own: probe(n, number > 0, first).read(own))(
                numbers, first, by_probe
            )
            found = found._replace(bias=bias)
        is_own = np.arange(LEVELS, dtype=np.int32) == number
        return found._replace(
            sums=jnp.where(is_own[:, None, None], jnp.stack(walked.sums, 1)[:, None], found.sums),
            gaps=walked.gap,
            status=jnp.where(is_own, walked.status[:, None], found.status),
            trail=jnp.where(number == 0, trail, found.trail),
            start=walked.start[0],
        ), first

    def zeros(*rows: int) -> Array:
        return jnp.zeros((*rows, components(problem)), problem.x0.dtype)

    B = shape.lanes
    weights = course.layout.mixture.weights(bridges.increments, paths < turn.paths, turn.M)
    status = jnp.zeros((B, LEVELS), jnp.int32)
    bias = zeros(len(numbers), 2)
    trail = zeros(levels.shape[1], 3)
    start = (
        Found(zeros(B, LEVELS, len(Sums._fields)), zeros(B), status, weights, bias, trail, zeros()),
        nothing_found(problem, len(numbers)),
    )
    walks = jnp.where(of_probes, 2, LEVELS + (problem.obstacle is not None)).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), walks, walk, start)[0]


def _unbranched(lanes: Lanes, like: Branch) -> Lanes:
    """Plain paths, in the form of probes."""
    branch = jax.tree.map(jnp.zeros_like, like)._replace(
        node=jnp.full_like(lanes.path, -1), path=lanes.path
    )
    if branch.detour is not None:
        branch = branch._replace(detour=branch.detour._replace(until=branch.detour.until + jnp.inf))
    return lanes._replace(branch=branch)
