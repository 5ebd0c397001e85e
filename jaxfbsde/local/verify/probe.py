"""Measuring the bias that the fresh pass leaves, which is of second order in the model's error.

With w = (u − û, z − ẑ) and H the Hessian of f in (y, z), that bias is E ∫ Γ·½ wᵀHw dt. A probe
stops a path at one time and continues it twice, independently. Each continuation is a pair of
lanes, kicked in opposite directions: their mean estimates u − û, and their difference estimates
z − ẑ along the kick. The first kick is random and gives an unbiased ŵ; the second goes along Hŵ.
The product of the two is unbiased for wᵀHw, needs no derivative of g, and sees errors that lie
outside the features.

The noise of a continuation is usually far larger than w. So each is the mean of several, which
divides the product's noise by their number.

Where f is not quadratic over the range of that noise, as near a kink, the product gives only the
size of the bias. Elsewhere it is exact enough to be taken off the answer.

A `term` of the jumps leaves such a bias too, in w = e(landing) − e(x), where e = u − û. In a probe
for that, one lane of each pair is made to jump, and neither is kicked.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import Seed, Stream, normals
from ...equation.problem import Problem, driver
from ...equation.schedules import during
from ...equation.traits import has_controlled_noise
from ...runtime.arrays import xp
from ...runtime.kernels import each
from ..linearised import has_jump_term, has_linear_driver
from ..plan.grid import Grid
from ..scaling import finite, inverse
from .incidents import probed_landing
from .walk import Walked
from .walker import Lanes, Node, Sum

_FIRST_PATH = 2**30  # probes number their noise from here, clear of the plain paths
_GOLDEN = 40503  # 2¹⁶ over the golden ratio: spreads any run of probes evenly over time
SECANTS = np.array([1, -1, 1 / 4])  # the points on ŵ at which the gradient of f is taken
QUADRATIC = 0.2  # the share by which the secants' curvatures may differ
_WILD = 10  # a control this many times larger than all that it controls has met a singularity


class HessianProduct(NamedTuple):
    """Hŵ from each probe's first continuation: its y part, and its z part as length × direction."""

    y: Float[Array, " probes"]
    length: Float[Array, " probes"]
    direction: Float[Array, "probes q"]
    is_exact: Bool[Array, " probes"]


class Bias(NamedTuple):
    """Each probe's estimate, and the same with zero where f is not quadratic."""

    whole: Float[Array, " probes"]
    exact: Float[Array, " probes"]


class Probes(NamedTuple):
    """A batch of probes: the node at which each branches, and its first direction."""

    numbers: Int[Array, " probes"]
    branch: Int[Array, " probes"]
    kick_size: Float[Array, " probes"]
    t: Float[Array, " probes"]  # of the node
    length: Float[Array, " probes"]  # of the step that leaves the node
    duration: Float[Array, " probes"]  # the weight of its node in the integral over time
    signs: Float[Array, "probes q"]
    of_jumps: Bool[Array, " probes"] | None  # which are for the term of the jumps, if there is one


def choose_probes(problem: Problem, grid: Grid, seed: Seed, numbers: Array) -> Probes:
    """Spread the numbered probes over the interior nodes."""
    times, N = grid.times, len(grid.times) - 1
    fraction = ((numbers % 2**15) * _GOLDEN % 2**16).astype(times.dtype) / 2**16
    branch = 1 + xp.minimum((fraction * (N - 1)).astype(xp.int32), max(N - 2, 0))
    before, after = times[branch - 1], times[xp.minimum(branch + 1, N)]
    signs = xp.sign(normals(seed, Stream.JUMPS, numbers, 1, problem.q, times.dtype))
    kick_size = xp.sqrt(times[branch] - before)  # a step: local, and yet enough to cross a jump
    duration, of_jumps = N * (after - before) / 2, None
    if has_jump_term(problem):
        kinds = 1 if has_linear_driver(problem) and not has_controlled_noise(problem) else 2
        duration, of_jumps = kinds * duration, numbers % kinds == 0
    return Probes(
        numbers, branch, kick_size, now := times[branch], after - now, duration, signs, of_jumps
    )


def probe_lanes(
    problem: Problem,
    seed: Seed,
    probes: Probes,
    second: Array,
    product: HessianProduct,
    repeats: int,
) -> Lanes:
    """Neighbouring pairs of lanes for each probe, for its first or its second continuation."""
    kick = probes.kick_size[:, None] * xp.where(second, product.direction, probes.signs)
    kicks = kick[:, None] * np.tile([1, -1], repeats).astype(kick.dtype)[None, :, None]
    return branching_lanes(probes, second, kicks.reshape(-1, kick.shape[1]))


def first_paths(probes: Probes, lanes: int) -> Int[Array, " probes"]:
    """Whose noise each probe takes up to its branch."""
    return _FIRST_PATH + lanes // len(probes.numbers) * probes.numbers


def branching_lanes(probes: Probes, second: Array, kicks: Array, sharing: int = 2) -> Lanes:
    """A lane for each kick. After the branch, so many neighbours share their noise."""
    each = len(kicks) // len(probes.numbers)
    before = first_paths(probes, len(kicks))
    own = np.arange(each, dtype=np.int32) // sharing + each // 2 * second.astype(xp.int32)
    before, after = xp.repeat(before, each), (before[:, None] + own[None]).ravel()
    lanes = Lanes(before, after, xp.repeat(probes.branch, each), kicks, xp.zeros(len(kicks), bool))
    if probes.of_jumps is None:
        return lanes
    of_jumps, is_first = xp.repeat(probes.of_jumps, each), np.arange(len(kicks)) % 2 == 0
    return lanes._replace(kick=xp.where(of_jumps[:, None], 0.0, kicks), lands=of_jumps & is_first)


def read_probes(
    problem: Problem,
    seed: Seed,
    probes: Probes,
    second: Array,
    product: HessianProduct,
    walked: Walked,
) -> tuple[HessianProduct, Bias]:
    """Hŵ, should this be the first continuation, and the bias, should it be the second."""

    def between(lanes: Array) -> Array:
        return xp.mean(lanes.reshape(len(probes.numbers), -1, *lanes.shape[1:]), axis=1)

    tails = controlled_sums(walked.lower, len(probes.numbers))
    discount = between(walked.branch_discount)
    if problem.boundary is not None:  # a kick may take a lane to a wall, where û is exact
        discounts = xp.abs(walked.branch_discount).reshape(len(probes.numbers), -1)
        discount = xp.max(discounts, axis=1)
        tails = tails * (discounts * inverse(discount)[:, None]).ravel()
    value, slope = between(tails), between(tails[::2] - tails[1::2]) / (2 * probes.kick_size)
    if probes.of_jumps is not None:
        landed, stayed = (
            jax.tree.map(lambda a, i=i: between(a[i::2]), (walked.branch_node, tails))
            for i in (0, 1)
        )
        paths = first_paths(probes, len(tails))
        rise, *in_rise = each(_jump_curvature, (problem, seed), paths, *landed, *stayed)
        value, slope = xp.where(probes.of_jumps, rise, value), xp.where(probes.of_jumps, 0.0, slope)
    weight = discount * probes.duration
    bias = xp.where(weight == 0, 0.0, weight * (product.y * value + product.length * slope) / 2)
    nodes, delta = jax.tree.map(between, walked.branch_node), slope[:, None] * probes.signs
    along_y, along_z, is_exact = each(_curvature, (problem,), nodes, value, delta)
    if probes.of_jumps is not None:
        along_y, is_exact = (
            xp.where(probes.of_jumps, *pair)
            for pair in zip(in_rise, (along_y, is_exact), strict=True)
        )
        along_z = xp.where(probes.of_jumps[:, None], 0.0, along_z)
    length = xp.linalg.norm(along_z, axis=1)
    found = HessianProduct(along_y, length, along_z * inverse(length)[:, None], is_exact)
    return found, Bias(bias, xp.where(product.is_exact, bias, 0.0))


class Prober:
    """The probes of one equation. Other kinds of problem have their own."""

    fewest_repeats = 1
    lanes: Callable = staticmethod(probe_lanes)
    read: Callable = staticmethod(read_probes)

    @staticmethod
    def unprobed(problem: Problem, count: int) -> Any:
        """What stands for the result of a first continuation, before there is one."""
        zero = xp.zeros((count, problem.q), problem.x0.dtype)
        return HessianProduct(zero[:, 0], zero[:, 0], zero, zero[:, 0] != 0)


def _curvature(
    problem: Problem, node: Node, e: Scalar, delta: Array
) -> tuple[Scalar, Array, Array]:
    """The Hessian of f times (e, delta), and whether f is quadratic that far.

    A difference of gradients sees a kink in f, which its Hessian does not. The estimate of z − ẑ is
    √q times too long, and is shortened so as to stay near the point.
    """
    problem = during(problem, node.reading)
    steps = (problem.q**-0.25 * SECANTS).astype(e.dtype)
    gradient = jax.grad(lambda y, z: driver(problem, node.t, node.x, y, z), (0, 1))
    f_y, theta = jax.vmap(lambda s: gradient(node.y + s * e, node.z + s * delta))(steps)
    # Where one side is outside f's domain, the other makes a one-sided difference.
    along_y = finite(f_y - node.f_y) / steps
    along_z = finite(theta - node.theta[None]) / steps[:, None]
    bends = along_y * e + along_z @ delta
    is_exact = xp.ptp(bends) <= QUADRATIC * xp.abs(bends[0])
    return xp.mean(along_y[:2]), xp.mean(along_z[:2], axis=0), is_exact


def _jump_curvature(
    problem: Problem, seed: Seed, path: Array, landed: Node, there: Scalar, node: Node, here: Scalar
) -> tuple[Scalar, Scalar, Array]:
    """The error w in the rise of u, rate·Φ″·w, and whether Φ is quadratic that far."""
    problem = during(problem, node.reading)
    assert problem.jumps is not None
    _, toll, rate = probed_landing(problem, seed, path, node.t, node.x)
    rise, error = toll.worth(landed.y) - node.y, toll.odds * there - here
    tilt = functools.partial(jax.grad(problem.jumps.valued, 2), node.t, node.x)
    steps = SECANTS.astype(rise.dtype)
    along = finite(jax.vmap(tilt)(rise + steps * error) - tilt(rise)) / steps
    return error, rate * xp.mean(along[:2]), xp.ptp(along) <= QUADRATIC * xp.abs(along[0])


def controlled_sums(sums: Sum, probes: int) -> Float[Array, " B"]:
    """The lanes' sums less their controls, which a feature of unbounded curvature can blow up."""
    plain, control = (lanes.reshape(probes, -1, *lanes.shape[1:]) for lanes in sums[:2])
    limit = _WILD * xp.max(xp.abs(plain), axis=1, keepdims=True)
    return (plain - xp.clip(control, -limit, limit)).reshape(sums.plain.shape)
