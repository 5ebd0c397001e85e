"""Estimates of the gradient and the Hessian of u(0, x0), in chosen leaves of the problem.

The fresh pass is insensitive, to first order, to the model that it corrects. So its derivative with
the model held fixed is the derivative of u, and the sweep never has to be differentiated. That
fails at second order, and at a jump that a parameter moves. Both are taken by central differences.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Scalar

from ..backward.sweep import Fitted
from ..correction.batch import course_of
from ..correction.lanes import Lanes
from ..correction.levels import extrapolation, level_nodes, time_order
from ..correction.strata import Bridges
from ..correction.visit import Visit, Walked
from ..correction.walk import Walk
from ..dynamics.diffusion import State
from ..equation.control.optimum import Vector
from ..equation.problem import Problem, driving_part, functions_of, without
from ..equation.slopes import JUMP_WIDTH, both_ways, missed_slope, with_gradient
from ..equation.system import Gradients, payoffs
from ..equation.traits import dates_of, driver_may_jump, driver_reads, is_linear
from ..model.line import Line
from ..noise import Seed, Stream, even_normals, normals, seed_of
from ..pipeline import Plan, Run, refitted
from ..plan.grid import Grid
from ..scaling import inverse, times
from ..schemes.footprint import SLOPE_GROUPS, tape_lanes
from ..schemes.lattice.table import line_of
from ..tracing.analysis import may_jump
from .difference import central_difference, first_step, mean_and_stderr

_LONGEST = 0.2  # of a parameter's size, or of 1: no difference takes a longer step
_CLOUD_SIZE = 3.0  # widths of the cloud, which is the size of an x0 near the origin
_SIGNIFICANT, _NEGLIGIBLE = 3.0, 0.01  # standard errors, and a share, of a missed slope
_SMALL_LEAF = 4  # entries; a larger leaf is first checked along one direction

Groups = Float[Array, "groups n"]


class Sensitivity(eqx.Module):
    """A finished run, and the leaves of its problem that move. A vector joins their entries."""

    run: Run
    plan: Plan
    fitted: Fitted
    paths: int = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)
    component: ArrayLike = 0
    hedged: bool = eqx.field(static=True, default=True)
    moving: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def seed(self) -> Seed:
        """That of its paths."""
        return seed_of(self.run.key, 1)

    @property
    def problem(self) -> Problem:
        """The problem that was solved."""
        return self.run.problem

    def join(self, leaves: Any) -> Vector:
        """The vector of the moving ones among a problem's leaves."""
        dtype = self.problem.x0.dtype
        return jnp.concatenate([jnp.ravel(leaves[i]).astype(dtype) for i in self.moving])

    def split(self, vector: Vector) -> dict[int, Array]:
        """The moving leaves of a vector, by their place in the problem."""
        leaves = jax.tree.leaves(self.problem)
        parts = jnp.split(vector, np.cumsum([leaves[i].size for i in self.moving])[:-1])
        return {
            i: part.reshape(leaves[i].shape) for i, part in zip(self.moving, parts, strict=True)
        }

    def gradient(self) -> Groups:
        """The gradient, from each group of paths."""
        here = jnp.zeros_like(self.join(jax.tree.leaves(self.problem)))
        return self._gradient_at(here)

    def hessian_times(self, direction: Vector) -> Vector:
        """The change of the gradient along a direction."""
        # The model's Z is too rough to be differentiated twice: as a control it would add noise.
        bare = dataclasses.replace(self, hedged=False)

        def gradient(shift: Vector) -> Groups:
            slopes = bare._gradient_at(shift)
            return jnp.column_stack([slopes, slopes @ direction])

        slopes, steps = self._slope(gradient, jnp.zeros_like(direction), direction)
        change = jnp.mean(slopes[:, :-1], axis=0)
        # The model serves for any x0, but not for other parameters, unless nothing rests on it.
        others = self._other_than_x0()
        if not others.any() or (self.problem.obstacle is None and is_linear(self.problem)):
            return change
        return change + lax.cond(
            jnp.any(others & (direction != 0)),
            lambda: bare._gain_from_refitting(steps[-1] * direction) / steps[-1],
            lambda: jnp.zeros_like(change),
        )

    def _gain_from_refitting(self, shift: Vector) -> Vector:
        """Half the change in the gradient from −shift to shift that comes from the model's own."""

        def gradient(job: tuple) -> Vector:
            side, refit = job
            run, rest = lax.cond(
                refit,
                lambda: (self._refitted(side * shift), 0 * shift),
                lambda: (self, side * shift),
            )
            return jnp.mean(run._gradient_at(rest), axis=0)

        sides, refits = jnp.array([1, -1, 1, -1], shift.dtype), np.arange(4) < 2
        up, down, fixed_up, fixed_down = lax.map(gradient, (sides, refits))
        return ((up - down) - (fixed_up - fixed_down)) / 2

    def _other_than_x0(self) -> np.ndarray:
        marks = jax.tree.map(lambda leaf: np.ones(leaf.size, bool), self.problem)
        marks = jax.tree.leaves(eqx.tree_at(lambda p: p.x0, marks, replace_fn=np.logical_not))
        return np.concatenate([marks[i] for i in self.moving])

    def _gradient_at(self, shift: Vector) -> Groups:
        line = self.plan.line
        if line is None:
            return self._from_paths(shift)
        return lax.cond(
            line.is_used(), lambda: self._from_lattices(shift), lambda: self._from_paths(shift)
        )

    def _from_paths(self, shift: Vector) -> Groups:
        pathwise = self._by_group(jax.grad(self._batch_slope), shift.shape, shift)
        others = functions_of(without(self.problem, "f")).values()
        if not driver_may_jump(self.problem) and not any(map(may_jump, others)):
            return pathwise
        values = functools.partial(self._by_group, self._batch_value, ())
        return self._checked(pathwise, values, shift)

    def _from_lattices(self, shift: Vector) -> Groups:
        """The table has the slope in x0, and differences find all others."""

        def line(shift: Vector) -> Line:
            problem = self._shifted(shift)
            return line_of(
                problem, self.plan.pilot, self._times(problem, self.plan.thinned), self.run.spread
            )

        def values(shift: Vector) -> Array:
            found = line(shift)
            return jnp.full(SLOPE_GROUPS, jnp.where(found.is_used(), found.y0, jnp.nan))

        grad0 = line(shift).grad0
        in_x0 = jax.grad(lambda shift: self._shifted(shift).x0 @ grad0)(shift)
        return self._checked(jnp.tile(in_x0, (SLOPE_GROUPS, 1)), values, shift)

    def _shifted(self, shift: Vector) -> Problem:
        leaves, tree = jax.tree.flatten(self.problem)
        for i, change in self.split(shift).items():
            leaves[i] = leaves[i] + change.astype(leaves[i].dtype)
        return jax.tree.unflatten(tree, leaves)

    def _times(self, problem: Problem, grid: Grid | None = None) -> Array:
        """The grid as a function of T and the dates: it stretches between them."""
        times = (grid or self.plan.grid).times
        before, after = (
            jnp.concatenate([times[:1], *jax.tree.leaves(dates_of(p)), p.T[None]])
            for p in (self.problem, problem)
        )
        return times + jnp.interp(times, before, after - before).at[-1].set(after[-1] - before[-1])

    def _refitted(self, shift: Vector) -> "Sensitivity":
        problem = self._shifted(shift)
        run = self.run.replace(problem=problem, times=self._times(problem))
        plan, fitted = refitted(run, self.plan.pilot, self.sweeps)
        return dataclasses.replace(
            self, run=self.run.replace(problem=problem), plan=plan, fitted=fitted
        )

    def _slope(self, estimate: Callable, shift: Vector, direction: Vector) -> tuple[Array, Array]:
        """The central difference of `estimate` around a shift, and the steps that it took."""
        width = _last_widths(self.fitted)
        x0 = jnp.maximum(jnp.abs(self.problem.x0), _CLOUD_SIZE * width)
        sizes = self.join(jax.tree.leaves(eqx.tree_at(lambda p: p.x0, self.problem, x0)))
        length = jnp.max(jnp.abs(direction) / jnp.maximum(jnp.abs(sizes), 1))
        unit = direction * inverse(length)
        step = first_step(
            lambda s: self._shifted(shift + s * unit),
            jnp.array(_LONGEST, shift.dtype),
            self.paths,
            self.plan.pilot.resolution.substeps,
        )
        slopes, steps = central_difference(lambda s: estimate(shift + s * unit), step)
        return length * slopes, steps * inverse(length)

    def _checked(self, pathwise: Groups, values: Callable, shift: Vector) -> Groups:
        """Check each leaf against a difference of values, which replaces it if they disagree.

        One loop does all the jobs: first a direction in each large leaf, and then the entries.
        """
        sizes = np.array([part.size for part in self.split(shift).values()])
        large, n = np.flatnonzero(sizes > _SMALL_LEAF), len(shift)
        leaf = np.repeat(np.arange(len(sizes)), sizes)
        job_leaf, job_entry = jnp.asarray([[*large, *leaf], [*[-1] * len(large), *range(n)]])
        # Leaning one way finds a jump in a sum, and the random part finds any other.
        oblique = 1 + normals(self.seed, Stream.JUMPS, jnp.zeros(1, int), 3, n, shift.dtype)[0]

        def run(state: tuple) -> tuple:
            slopes, pending, failed = state
            job = jnp.argmax(pending)
            entry, in_leaf = np.arange(n) == job_entry[job], job_leaf == job_leaf[job]
            checks_leaf = job_entry[job] < 0
            direction = jnp.where(checks_leaf, leaf == job_leaf[job], entry).astype(shift.dtype)
            direction *= jnp.where(checks_leaf, oblique, 1.0)
            found, _ = self._slope(values, shift, direction)
            missed, noise = mean_and_stderr(found - pathwise @ direction)
            # A false alarm costs a difference for every entry, so a larger leaf needs more proof.
            entries_at_stake = jnp.sum(direction != 0).astype(noise.dtype)
            allowed = (_SIGNIFICANT + jnp.log10(entries_at_stake)) * noise
            allowed += _NEGLIGIBLE * jnp.abs(jnp.mean(found))
            differs = ~(jnp.abs(missed) <= allowed)
            slopes = jnp.where((entry & (differs | failed[job]))[None], found[:, None], slopes)
            entries = in_leaf & checks_leaf & differs
            return slopes, (pending | entries).at[job].set(False), failed | entries

        pending = np.concatenate([np.ones(len(large), bool), sizes[leaf] <= _SMALL_LEAF])
        state = pathwise, jnp.asarray(pending), jnp.zeros(len(pending), bool)
        return lax.while_loop(lambda state: jnp.any(state[1]), run, state)[0]

    def _by_group(self, batch: Callable, shape: tuple[int, ...], shift: Vector) -> Array:
        """Add up one batch at a time, so that the tape does not grow with M."""
        problem, grid, size = self.problem, self.plan.grid, -(-self.paths // SLOPE_GROUPS)
        B = tape_lanes(problem, self.paths, self.run.size)
        weights = _level_weights(problem, grid)
        jobs = list(itertools.product(range(SLOPE_GROUPS), range(len(weights)), range(0, size, B)))

        def add(totals: Array, job: Array) -> tuple[Array, None]:
            group, level, first = job
            lanes = first + self.run.execution.particles(B)
            shares = jnp.where(lanes < size, weights[level] / size, 0.0)
            found = batch(shift, _Batch(group, level, group * size + lanes, shares))
            return totals.at[group].add(found), None

        nothing = jnp.zeros((SLOPE_GROUPS, *shape), shift.dtype)
        return lax.scan(add, nothing, jnp.array(jobs, jnp.int32))[0]

    def _walk(self, problem: Problem, times: Array, batch: "_Batch", hedged: bool) -> Walked:
        pilot, grid, thinned, _ = self.plan
        course = course_of(self.problem, pilot, grid, thinned, self.fitted, is_bare=True)
        course, bridges = course._replace(problem=problem, grid=grid._replace(times=times)), None
        if not hedged:  # what Z·ΔW leaves is rough, and can resonate with an even pattern
            ends = driving_part(
                problem, even_normals(self.seed, batch.paths, problem.q, times.dtype)
            )
            bridges = Bridges(ends[None], jnp.stack([0 * grid.N, grid.N]))
        visit = Visit(course, course.transition(self.seed, self.paths), hedged)
        walk = Walk(visit, Lanes(batch.paths, batch.paths < 0), bridges)
        return walk(level_nodes(self.problem, grid)[batch.level])[0]

    def _batch_value(self, shift: Vector, batch: "_Batch") -> Scalar:
        """Each group slides the free nodes by its own amount, to even out a jump in time."""
        problem = self._shifted(shift)
        times, gaps = self._times(problem), jnp.diff(self.plan.grid.times)
        room = jnp.pad(jnp.minimum(gaps[:-1], gaps[1:]), 1)
        if problem.exercise_times is not None:
            room = jnp.where(self.plan.grid.exercise, 0.0, room)
        if self.problem.events is not None:
            room = jnp.where(self.problem.events.fall_on(self.plan.grid.times), 0.0, room)
        slide = (batch.group.astype(times.dtype) + 0.5) / SLOPE_GROUPS - 0.5
        walked = self._walk(problem, times + slide * room, batch, hedged=True)
        return batch.total(self._own(walked.start + walked.sums.plain))

    def _batch_slope(self, shift: Vector, batch: "_Batch") -> Scalar:
        """The value, plus a term whose derivative is that of the paths crossing a jump in g."""
        problem = self._shifted(shift)
        walked = self._walk(problem, self._times(problem), batch, self.hedged)
        end, discount = lax.stop_gradient((walked.end, walked.discount))
        signs = jnp.sign(normals(self.seed, Stream.JUMPS, batch.paths, 3, problem.d, end.dtype))
        g = functools.partial(with_gradient, functools.partial(payoffs, lax.stop_gradient(problem)))

        def unseen(x: State, step: State) -> Gradients:
            return missed_slope(*jax.vmap(g)(x + both_ways(step)), step)

        across = jax.vmap(unseen)(end, JUMP_WIDTH * _last_widths(self.fitted) * signs)
        across = jnp.where(self.plan.pilot.jumps, across, 0.0)
        crossed = jax.vmap(times)(discount, jnp.sum(across * walked.end[:, None], axis=-1))
        return batch.total(self._own(walked.start + walked.sums.plain + crossed))

    def _own(self, lanes: Array) -> Array:
        """The part of each lane's result that belongs to this component."""
        return lanes[:, self.component]


class _Batch(NamedTuple):
    """Some of one group's paths, on one level of the grid, and their shares of its mean."""

    group: Int[Array, ""]
    level: Int[Array, ""]
    paths: Int[Array, " B"]
    shares: Float[Array, " B"]

    def total(self, values: Float[Array, " B"]) -> Scalar:
        return jnp.sum(jnp.where(self.shares == 0, 0.0, self.shares * values))


def _level_weights(problem: Problem, grid: Grid) -> Array:
    """The added drift ∂f/∂z takes Euler steps. The value does not feel them; its slope does."""
    if time_order(problem) == 2 and not any(driver_reads(problem, "z").values()):
        return jnp.ones(1, problem.x0.dtype)
    weight = extrapolation(problem, grid, order=1).weights[0]
    return jnp.stack([1 + weight, -weight])


def _last_widths(fitted: Fitted) -> Array:
    return inverse(fitted.model.slices.frame.scaling.gain[-2, 0])
