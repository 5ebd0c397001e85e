"""The backward sweep: forward paths under the proposal, then a scan of `backward_step` over them.

It is repeated until the particles are where the solution's information comes from, and once more if
g turns out to be a better start than the ridges.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..core.paths import Step, Stretch, fold_backward
from ..core.step import StepInfo, backward_step, sweep_status
from ..dynamics.diffusion import State
from ..equation.auxiliary import start_spread
from ..equation.problem import Problem
from ..equation.ramps import softened
from ..equation.schedules import during
from ..equation.system import components
from ..equation.traits import has_controlled_noise, is_steered
from ..equation.transition import Transition, started
from ..model.features import Basis
from ..model.importance import Importance, importance_for
from ..model.slice import Model, Slice
from ..noise import Seed, Stream, normals
from ..plan.controls import start_box
from ..plan.grid import Grid
from ..plan.pilot import Pilot
from ..regression.start import blank_slice
from ..runtime.execution import Execution
from ..runtime.loops import row_of, unfused
from ..scaling import finite
from ..status import Status, first_failure
from .proposal import Proposal, has_proposal
from .recursion import Carry, Progress, Regression

# That is so once E∫|∂f/∂z − proposal|²dt is under the first of these, about a standard deviation.
# The steps' own error may keep it higher, so two sweeps in a row under the second are enough too.
_MISGUIDED, _SETTLED = 0.5, 2.0
# A step that is too long for a steep front or a hard control solves another equation, and solves it
# consistently. So it is cut into parts, until their length times the steepness of ∂f/∂z is this.
_RESOLVED, _MOST_PARTS = 0.25, 8
_INSIDE = 1e-3  # of a step, so that at a node on a switch each step reads its own side


class Fitted(NamedTuple):
    """The last sweep's model, and how the sweeps went."""

    model: Model
    stats: dict[str, Float[Array, " n"]]  # of each step
    status: Int[Array, ""]
    sweeps: Int[Array, ""]
    is_done: Bool[Array, ""]  # another sweep would do the same
    largest: Scalar  # |g| at the particles
    prefers_g: Bool[Array, " m"]  # for the next sweep, as in `Misfit`

    def lag(self) -> Scalar:
        """E∫|∂f/∂z − proposal|²dt."""
        return jnp.sum(finite(self.stats["misguided"]))

    def importance(self) -> Importance | None:
        """What gives the drift of importance sampling."""
        return importance_for(self.model.basis.problem, self.model.basis.transform, self.largest)


def unfitted(basis: Basis, grid: Grid, particles: int, anchors: int) -> Fitted:
    """The result of no sweep at all: g at every time."""
    rows, zero = (len(grid.times), components(basis.problem)), jnp.zeros_like(grid.times[0])
    slices = jax.tree.map(
        lambda a: jnp.broadcast_to(a, rows + a.shape), blank_slice(basis, particles, anchors)
    )
    names = *StepInfo._fields[:3], *Progress._fields
    stats, none = dict.fromkeys(names, jnp.zeros_like(grid.times[1:])), jnp.int32(0)
    model = Model(basis, grid.times, grid.exercise, slices)
    return Fitted(model, stats, none, none, none != 0, zero, jnp.zeros(rows[1], bool))


def sweep(
    last: Fitted,
    pilot: Pilot,
    grid: Grid,
    seed: Seed,
    particles: Int[Array, " M"],
    spread: State | None,
    directions: int,
    execution: Execution,
) -> Fitted:
    """One more. The last model gives the proposal, and the first ridges."""
    basis, problem = last.model.basis, last.model.basis.problem
    spread = _spread(problem, pilot, spread)
    recursion = Regression(
        basis, pilot, grid, seed, particles, last.prefers_g, from_a_point=spread is None
    )
    proposal = Proposal(
        last.model,
        pilot,
        seed,
        particles,
        last.stats["drift_squared"],
        last.importance(),
        last.sweeps == 0,
    )
    x = jnp.broadcast_to(problem.x0, (len(particles), problem.d))
    if spread is not None:
        x += spread * (2 * ndtr(normals(seed, Stream.START, particles, 0, problem.d, x.dtype)) - 1)
    x = execution.shard(jax.vmap(functools.partial(started, problem))(x))
    resolution = pilot.resolution.for_step(jnp.max(jnp.diff(grid.times)) / problem.T)
    move = Transition(problem, resolution, seed, Stream.PATHS)
    times = jnp.append(grid.times, grid.times[-1])  # for the step of length zero at T
    guide = proposal.__call__ if has_proposal(basis) else None
    paths = Stretch(seed, Stream.PATHS, times, particles, x, 0, guide, move, grid.N)

    def begin(x: Array) -> Carry:
        return recursion.begin(x, last.model.slice(-1), directions)

    end, (slices, info) = fold_backward(
        problem, paths, execution, begin, functools.partial(_step, recursion)
    )
    # The spare nodes, which come first in the fold, get the slices of T too.
    slices = row_of(slices, jnp.minimum(jnp.arange(len(grid.times), dtype=jnp.int32), grid.N))
    stats = {name: getattr(info, name) for name in StepInfo._fields[:3]} | info.kept._asdict()
    is_step = jnp.arange(len(grid.times) - 1, dtype=jnp.int32) < grid.N
    stats = {name: jnp.where(is_step, rows[:-1], 0.0) for name, rows in stats.items()}
    model, status = dataclasses.replace(last.model, slices=slices), sweep_status(info.status)
    prefers_g = last.prefers_g | (end.misfit.favours_g() & (status == 0))
    found = Fitted(model, stats, status, last.sweeps + 1, last.is_done, end.largest, prefers_g)
    return found._replace(is_done=_is_done(last, found) & jnp.all(prefers_g == last.prefers_g))


def _spread(problem: Problem, pilot: Pilot, asked: State | None) -> State | None:
    """The half-widths of the box from which the particles start."""
    needed = start_spread(problem)
    if has_controlled_noise(problem):
        needed = start_box(problem, pilot.widths, pilot.transform)
    return asked if needed is None else needed if asked is None else jnp.maximum(asked, needed)


def _step(recursion: Regression, carry: Carry, step: Step) -> tuple[Carry, tuple[Slice, StepInfo]]:
    """`backward_step` over each part of a step. A spare step has none."""
    problem, step = recursion.basis.problem, unfused(step, step.k)
    parts = jnp.clip(jnp.ceil(carry.steepness * step.dt / _RESOLVED), 1, _MOST_PARTS)
    count = jnp.where(step.k <= recursion.grid.N, parts.astype(jnp.int32), 0)

    def take(number: Array, done: tuple[Carry, StepInfo]) -> tuple[Carry, StepInfo]:
        (carry, before), share = done, 1 - (number + 1).astype(parts.dtype) / parts
        t, dt = step.t + share * step.dt, step.dt / parts
        x = (
            step.x + jnp.sqrt(jnp.maximum(share, 0)) * (step.x_next - step.x)
            if is_steered(problem)
            else step.x
        )
        taking = dataclasses.replace(
            recursion,
            seed=recursion.seed + number.astype(np.uint32),
            is_latest=number == 0,
            is_earliest=number == count - 1,
        )
        within = softened(
            during(problem, t + _INSIDE * dt, t + (1 - _INSIDE) * dt), recursion.length(step.k)
        )
        carry, info = backward_step(within, taking, carry, step._replace(t=t, dt=dt, x=x))
        kept = info.kept._replace(
            fit_steps=before.kept.fit_steps + info.kept.fit_steps,
            misguided=before.kept.misguided + info.kept.misguided,
            drift_squared=jnp.where(info.status == 0, finite(info.kept.drift_squared), 0.0),
        )
        return carry, info._replace(status=first_failure(before.status, info.status), kept=kept)

    zero = jnp.zeros_like(parts)
    nothing = StepInfo(zero, zero, zero, jnp.int32(0), Progress(*[zero] * len(Progress._fields)))
    carry, info = lax.fori_loop(jnp.int32(0), count, take, (carry, nothing))
    return carry, (carry.slice, info)


def _is_done(last: Fitted, found: Fitted) -> Bool[Array, ""]:
    """A steep f can blow up an error of extrapolation. After that, any drift is worth following."""
    was_near = (last.sweeps > 0) & (last.status == 0) & (last.lag() < _SETTLED)
    blew_up = (found.status == Status.NEWTON_DIVERGED) | (found.status == Status.BLOW_UP)
    allowed = jnp.where(found.status == 0, jnp.where(was_near, _SETTLED, _MISGUIDED), 0.0)
    return ~((found.status == 0) | blew_up) | (found.lag() <= allowed)
