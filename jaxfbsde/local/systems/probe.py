"""The bias that the fresh pass leaves in a system: E ∫ Γ·½ wᵀHw dt, with an H for each equation.

No one kick could go along Hŵ for all of them. So both continuations of a probe are kicked at
random, each pair of lanes in a direction of its own, and each gives an unbiased ŵ.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.noise import Seed, Stream, normals
from ...equation.problem import Problem, without
from ...equation.schedules import during
from ...equation.system import component_numbers, drivers
from ...runtime.arrays import xp
from ...runtime.kernels import each
from ..scaling import finite, inverse
from ..verify.incidents import probed_landing
from ..verify.probe import (
    QUADRATIC,
    SECANTS,
    Bias,
    Prober,
    Probes,
    branching_lanes,
    controlled_sums,
    first_paths,
)
from ..verify.walk import Walked
from ..verify.walker import Lanes, Node
from .coupling import Values, linearised
from .jumps import landed, valued

_NEGLIGIBLE = 1e-3  # of the largest curvature among the equations


class Errors(NamedTuple):
    """ŵ: estimates of u − û and of z − ẑ."""

    y: Float[Array, "*probes m"]
    z: Float[Array, "*probes m q"]


class SystemProber(Prober):
    """What the first continuation hands to the second is its ŵ."""

    @staticmethod
    def unprobed(problem: Problem, count: int) -> Errors:
        z = xp.zeros((count, len(component_numbers(problem)), problem.q), problem.x0.dtype)
        return Errors(z[..., 0], z)

    @staticmethod
    def lanes(
        problem: Problem,
        seed: Seed,
        probes: Probes,
        second: Bool[Array, ""],
        first: Errors,
        repeats: int,
    ) -> Lanes:
        kicks = probes.kick_size[:, None, None] * _signs(problem, seed, probes, second, repeats)
        kicks = kicks[:, :, None] * np.array([1, -1], kicks.dtype)[None, None, :, None]
        return branching_lanes(probes, second, kicks.reshape(-1, problem.q))

    @staticmethod
    def read(
        problem: Problem, seed: Seed, probes: Probes, second: Array, first: Errors, walked: Walked
    ) -> tuple[Errors, Bias]:
        def by_probe(lanes: Array) -> Array:
            return lanes.reshape(len(probes.numbers), -1, *lanes.shape[1:])

        odds, matrices = map(by_probe, walked.branch_discount)
        most = xp.max(xp.abs(odds), axis=1)  # a kick may take a lane to a wall, where û is exact
        tails = by_probe(controlled_sums(walked.lower, len(most)))
        tails = tails * (xp.abs(odds) * inverse(most)[:, None])[..., None]
        slopes = (tails[:, ::2] - tails[:, 1::2]) / (2 * probes.kick_size[:, None, None])
        signs = _signs(problem, seed, probes, second, repeats := slopes.shape[1])
        found = Errors(xp.mean(tails, axis=1), xp.einsum("prm,prq->pmq", slopes, signs) / repeats)
        nodes = jax.tree.map(lambda a: xp.mean(by_probe(a), axis=1), walked.branch_node)
        reach = xp.asarray((1 + problem.q / repeats) ** -0.25, most.dtype)
        bends, is_exact = each(_curvature, (problem, reach), nodes, first, found)
        if probes.of_jumps is not None:
            both = jax.tree.map(by_probe, walked.branch_node), tails
            jumpers, stayers = (
                jax.tree.map(lambda a, i=i: xp.mean(a[:, i::2], axis=1), both) for i in (0, 1)
            )
            rows = first_paths(probes, odds.size), first.y, *jumpers, *stayers
            of_jumps = each(_jump_curvature, (problem, seed), *rows)
            errors, bends, is_exact = (
                xp.where(probes.of_jumps.reshape(-1, *[1] * (a.ndim - 1)), a, b)
                for a, b in zip(of_jumps, (found.y, bends, is_exact), strict=True)
            )
            found = found._replace(y=errors)
        bias = xp.einsum("pij,pj->pi", xp.mean(matrices, axis=1), bends) / 2
        bias = xp.where(most[:, None] == 0, 0.0, (most * probes.duration)[:, None] * bias)
        return found, Bias(bias, xp.where(is_exact[:, None], bias, 0.0))


def _signs(problem: Problem, seed: Seed, probes: Probes, second: Array, repeats: int) -> Array:
    step, count = 4 + xp.asarray(second).astype(np.int32), repeats * problem.q
    draws = normals(seed, Stream.JUMPS, probes.numbers, step, count, problem.x0.dtype)
    return xp.sign(draws).reshape(-1, repeats, problem.q)


def _curvature(
    problem: Problem, reach: Array, node: Node, first: Errors, second: Errors
) -> tuple[Values, Bool[Array, ""]]:
    """firstᵀ·H·second by differences of gradients, and whether f is quadratic that far."""
    problem = during(problem, node.reading)
    both = jax.tree.map(lambda *rows: jnp.stack(rows), first, second)

    def slopes(step: Array) -> Float[Array, "2 m"]:
        point = node.y + step * first.y, node.z + step * first.z
        values, push = linearised(functools.partial(drivers, problem, node.t, node.x), *point)
        return jnp.where(jnp.all(jnp.isfinite(values)), jax.vmap(push)(*both), jnp.nan)

    return _by_secants(slopes, reach)


def _jump_curvature(
    problem: Problem,
    seed: Seed,
    path: Array,
    first: Values,
    after: Node,
    there: Values,
    node: Node,
    here: Values,
) -> tuple[Values, Values, Bool[Array, ""]]:
    """The error w in the rise of u, rate·firstᵀ·Φ″·w, and whether Φ is quadratic that far."""
    problem = during(problem, node.reading)
    drawn, _, rate = probed_landing(without(problem, "boundary"), seed, path, node.t, node.x)
    toll = landed(problem, node.t, node.x, drawn)[1]
    rises, errors = toll.worth(after.y) - node.y, toll.odds * there - here
    tilt = jax.jacrev(functools.partial(valued, problem, node.t, node.x))
    bends, is_exact = _by_secants(
        lambda step: jnp.stack([first, errors]) @ tilt(rises + step * first).T, jnp.ones_like(rate)
    )
    return errors, rate * bends, is_exact


def _by_secants(slopes: Callable, reach: Array) -> tuple[Values, Bool[Array, ""]]:
    """`slopes(s)` holds the derivatives along both estimates, at s times the first."""
    steps = reach * SECANTS.astype(reach.dtype)
    found = jax.vmap(slopes)(jnp.append(steps, 0 * reach))
    own, across = jnp.moveaxis(finite(found[:-1] - found[-1:]) / steps[:, None, None], 1, 0)
    allowed = QUADRATIC * jnp.abs(own[0]) + _NEGLIGIBLE * jnp.max(jnp.abs(own))
    return jnp.mean(across[:2], axis=0), jnp.all(jnp.ptp(own, axis=0) <= allowed)
