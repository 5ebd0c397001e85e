"""Measuring the gap between the policy and the best one, if a control moves σ.

Let ε be the slope in a of the true H less the model's. At each step the policy loses about
½·ε·(a(ε) − a(0)), where a(ε) is best once ε·a is added to the model's H. A probe stops a path and
continues it twice, independently. Each continuation takes two controls over its first step, and
the difference of its sums, net of the model's H, is Δt·ε times that of the controls.

The first takes controls that differ at random, and gives an unbiased ε̂. The second takes a(κε̂) and
a(−κε̂). At a bound or a switch that secant sees how many paths would choose otherwise.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.noise import Seed, Stream, normals
from ...equation.problem import Problem
from ...runtime.arrays import xp
from ..linearised import has_jump_term
from ..scaling import finite, inverse
from ..verify.probe import Bias, Prober, Probes, branching_lanes, controlled_sums
from ..verify.walk import Walked
from ..verify.walker import Detour, Lanes

_NUDGE = 0.5  # of the scale of a control
_SECANT = 0.5  # κ for one control
# The share of the time left over which a probe sums. The last steps hold most of the noise, and the
# model's errors are taken to gather as fast in them as in the others.
_HORIZON = 0.75


class Slopes(NamedTuple):
    """ε̂, from each probe's first continuation."""

    errors: Float[Array, "probes k"]
    of_jumps: Any  # what a plain `Prober` finds, for the probes of a term of the jumps


class PolicyProber(Prober):
    """Its lanes come in fours: both controls, each with a first step and its mirror image."""

    fewest_repeats = 2

    @staticmethod
    def unprobed(problem: Problem, count: int) -> Slopes:
        assert problem.control is not None
        zero = xp.zeros((count, len(problem.control.box.low)), problem.x0.dtype)
        return Slopes(zero, Prober.unprobed(problem, count) if has_jump_term(problem) else None)

    @staticmethod
    def lanes(
        problem: Problem,
        seed: Seed,
        probes: Probes,
        second: Bool[Array, ""],
        first: Slopes,
        repeats: int,
    ) -> Lanes:
        assert problem.control is not None
        (low, high, _, scale), dtype = map(xp.asarray, problem.control.box), problem.x0.dtype
        # A longer difference has less noise, and is as good for a quadratic.
        is_across = (high - low <= 3 * scale) & problem.control.form.is_quadratic
        scale = xp.where(is_across, high - low, _NUDGE * scale)
        signs = xp.sign(normals(seed, Stream.CONTROLS, probes.numbers, 1, len(scale), dtype))
        nudge = xp.where(second, 0.0, scale[None] * signs)
        tilt = xp.where(second, _secant(len(scale)) * first.errors, 0.0)
        sides = np.tile([1, -1], repeats).astype(dtype)[None, :, None]
        nudge, tilt = ((rows[:, None] * sides).reshape(-1, len(scale)) for rows in (nudge, tilt))
        mirror = np.resize([1, 1, -1, -1], len(nudge)).astype(dtype)
        until = xp.repeat(probes.t + _HORIZON * (problem.T - probes.t), 2 * repeats)
        still = xp.zeros((len(nudge), problem.q), dtype)
        lanes = branching_lanes(probes, second, still, sharing=4)
        if probes.of_jumps is not None:
            until = xp.where(xp.repeat(probes.of_jumps, 2 * repeats), xp.inf, until)
        return lanes._replace(detour=Detour(nudge, tilt, xp.asarray(mirror), until))

    @staticmethod
    def read(
        problem: Problem, seed: Seed, probes: Probes, second: Array, first: Slopes, walked: Walked
    ) -> tuple[Slopes, Bias]:
        def between(lanes: Array) -> Array:
            return xp.mean(lanes.reshape(len(probes.numbers), -1, *lanes.shape[1:]), axis=1)

        tails, controls = controlled_sums(walked.lower, len(probes.numbers)), walked.branch_node.a
        assert controls is not None
        rise = between(tails[::2] - tails[1::2]) * inverse(_HORIZON * probes.length)
        apart = between(controls[::2] - controls[1::2])
        errors = finite(rise[:, None] * xp.sign(apart) * inverse(xp.abs(apart)))
        weight = between(walked.branch_discount) * probes.duration
        gap = xp.where(weight == 0, 0.0, weight * rise / (4 * _secant(apart.shape[1])))
        bias = Bias(gap, xp.zeros_like(gap))
        if probes.of_jumps is None:
            return Slopes(errors, None), bias
        found, of_jumps = Prober.read(problem, seed, probes, second, first.of_jumps, walked)
        bias = jax.tree.map(functools.partial(xp.where, probes.of_jumps), of_jumps, bias)
        return Slopes(errors, found), bias


def _secant(controls: int) -> float:
    """ε̂ is √k times too long, and is shortened so as to stay near the policy."""
    return _SECANT / controls**0.5
