"""Measuring the bias that the Newton step leaves, which is of second order in the model's error.

With w = (u − û, z − ẑ) and H the Hessian of f in (y, z), that bias is E ∫ Γ·½ wᵀHw dt. A probe
stops a path at one time and continues it twice, independently. Each continuation is a few pairs of
lanes that are kicked apart: their mean estimates u − û, and their difference estimates z − ẑ along
the kick. The first kicks are random and give an unbiased ŵ. The second go along Hŵ, or in a system
are random again. The product of the two is unbiased for wᵀHw, needs no derivative of g, and sees
errors that the model cannot express.

Where f is not quadratic over the range of that noise, as near a kink, the product gives only the
size of the bias. Elsewhere it is exact enough to be taken off the answer.

A `term` of the jumps leaves such a bias too, in the error of the rise of u. For that, one lane of
each pair is made to jump. A control of σ loses about ½·ε·(a(ε) − a(0)) at each step, where ε is the
error in the slope of H, and a(ε) is best once ε·a is added to H. For that, a pair takes two
controls. They differ at random in the first continuation, and are a(±κε̂) in the second.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..arguments.keys import twins
from ..core.paths import clipped
from ..dynamics.diffusion import State
from ..dynamics.outcome import Outcome
from ..dynamics.walls import landed_within
from ..equation.control.optimum import Vector
from ..equation.problem import Problem
from ..equation.schedules import during
from ..equation.system import components, drivers
from ..equation.traits import has_controlled_noise, has_jump_term, has_linear_driver
from ..noise import Seed, Stream, normals, of_stream, threefry
from ..plan.grid import Grid
from ..runtime.loops import select
from ..scaling import finite, inverse, size, times, unit
from .lanes import Branch, Detour, Lanes, Node

_FIRST_PATH = 2**30  # probes number their noise from here, clear of the plain paths
_GOLDEN = 40503  # 2¹⁶ over the golden ratio: spreads any run of probes evenly over time
_SECANTS = np.array([1, -1, 1 / 4, 0])  # the points on ŵ at which the slopes of f are taken
_QUADRATIC, _NEGLIGIBLE = 0.2, 1e-3  # by which their curvatures may differ: of one, and of the most
_WILD = 10  # a variate this many times larger than all that it controls has met a singularity
_NUDGE, _KAPPA = 0.5, 0.5  # of the scale of a control; and κ, for one control
# The share of the time left over which a pair of controls sums. The last steps hold most of the
# noise, and the model's errors are taken to gather as fast in them as in the others.
_HORIZON = 0.75


class Finding(NamedTuple):
    """What the first continuation of a probe hands to the second."""

    product: Float[Array, "m m 1+q"]  # Hŵ, for each equation
    is_exact: Bool[Array, ""]
    slope: Vector | None  # ε̂


class Probe(NamedTuple):
    """One continuation of one probe."""

    problem: Problem
    grid: Grid
    seed: Seed
    repeats: int  # its pairs
    number: Int[Array, ""]
    is_second: Bool[Array, ""]
    first: Finding

    def lanes(self) -> Lanes:
        """Those of each pair are neighbours."""
        problem, count, dtype = self.problem, 2 * self.repeats, self.grid.times.dtype
        sides = np.tile([1, -1], self.repeats).astype(dtype)
        lanes = np.arange(count, dtype=np.int32)
        sharing = 4 if has_controlled_noise(problem) else 2  # a first step, and its mirror image
        after = self._path() + lanes // sharing + self.repeats * self.is_second.astype(jnp.int32)
        kicks = self._kick_size() * sides[:, None] * jnp.repeat(self._directions(), 2, axis=0)
        lands = self._is("jump") & (sides > 0) if has_jump_term(problem) else None
        detour = self._detour(sides[:, None]) if has_controlled_noise(problem) else None
        branch = Branch(
            jnp.full(count, self._node()),
            after,
            jnp.where(self._is("slope"), kicks, 0.0),
            lands,
            detour,
        )
        return Lanes(jnp.full(count, self._path()), jnp.zeros(count, bool), branch)

    def read(self, walked: Any) -> tuple[Finding, Float[Array, "2 m"]]:
        """What a first continuation finds; and from a second, the bias and its exact part."""
        (nodes, discounts), (plain, variate, *_) = walked.branched, walked.sums
        limit = _WILD * jnp.max(jnp.abs(plain), axis=0)
        # A kick may take a lane to a wall, where û is exact.
        shares = size(discounts, (1, 2)) * inverse(jnp.max(size(discounts, (1, 2))))
        discount = jnp.sum(discounts, axis=0) * inverse(jnp.sum(shares))
        tails = (plain - jnp.clip(variate, -limit, limit)) * shares[:, None]
        rises, exact = tails[::2] - tails[1::2], self.first.is_exact
        found, bias = self.first, jnp.zeros_like(tails[0])
        if {"slope", "jump"} & set(_kinds(self.problem)):
            errors, found = self._errors(nodes, tails, rises)
            bias = jnp.sum(self.first.product * errors, axis=(1, 2)) / 2
        if has_controlled_noise(self.problem):
            length = jnp.diff(self.grid.times)[jnp.minimum(self._node(), self.grid.N - 1)]
            rise = jnp.mean(rises) * inverse(_HORIZON * length)
            apart = jnp.mean(nodes.a[::2] - nodes.a[1::2], axis=0)
            found = found._replace(slope=finite(rise * jnp.sign(apart) * inverse(jnp.abs(apart))))
            bias, exact = select(
                self._is("control"), (rise / (4 * self._kappa()), False), (bias, exact)
            )
        bias = jnp.where(jnp.any(discount != 0), self._duration() * times(discount, bias), 0.0)
        return found, jnp.stack([bias, jnp.where(exact, bias, 0.0)])

    def _errors(
        self, nodes: Node, tails: Array, rises: Array
    ) -> tuple[Float[Array, "m 1+q"], Finding]:
        """ŵ, and H times that, by differences of the slopes of f. Those see a kink too."""
        landed, stayed = (
            jax.tree.map(lambda a, i=i: jnp.mean(a[i::2], axis=0), (nodes, tails)) for i in (0, 1)
        )
        node, e = jax.tree.map(lambda a, b: (a + b) / 2, landed, stayed)
        t = self.grid.times[self._node()]
        problem = during(self.problem, node.reading)
        delta = rises.T @ self._directions() / (2 * self.repeats * self._kick_size())
        errors = jnp.column_stack([e, delta])
        # The estimate of z − ẑ is too long by its noise, and is shortened to stay near the point.
        steps = ((1 + problem.q / self.repeats) ** -0.25 * _SECANTS).astype(e.dtype)

        def of_f(step: Scalar) -> Array:
            f = functools.partial(drivers, problem, t, node.x)
            f_y, f_z = jax.jacrev(f, (0, 1))(node.y + step * e, node.z + step * delta)
            return jnp.concatenate([f_y[..., None], f_z], axis=-1)

        slopes: Any = jax.vmap(of_f)(steps) if "slope" in _kinds(self.problem) else 0.0
        if problem.jumps is not None and has_jump_term(problem):
            _, walls, rate = probed_landing(problem, self.seed, self._path(), t, stayed[0].x)
            rise = walls.worth(landed[0].y) - stayed[0].y
            error = walls.survival * landed[1] - stayed[1]
            tilt = jax.jacrev(functools.partial(problem.jumps.valued, t, stayed[0].x))
            tilts = rate * jax.vmap(tilt)(rise + steps[:, None] * error)
            first = np.eye(1 + problem.q, dtype=e.dtype)[0]
            errors, slopes = select(
                self._is("jump"),
                (error[:, None] * first, tilts[..., None] * first),
                (errors, slopes),
            )
        products = finite(slopes[:-1] - slopes[-1]) / steps[:-1, None, None, None]
        bends = jnp.sum(products * errors, axis=(2, 3))
        allowed = _QUADRATIC * jnp.abs(bends[0]) + _NEGLIGIBLE * jnp.max(jnp.abs(bends))
        is_exact = jnp.all(jnp.ptp(bends, axis=0) <= allowed)
        return errors, Finding(jnp.mean(products[:2], axis=0), is_exact, self.first.slope)

    def _directions(self) -> Float[Array, "repeats q"]:
        step, q = 1 + self.is_second.astype(jnp.int32), self.problem.q
        draws = normals(
            self.seed,
            Stream.JUMPS,
            self.number[None],
            step,
            self.repeats * q,
            self.grid.times.dtype,
        )
        signs = jnp.sign(draws).reshape(-1, q)
        if components(self.problem) > 1:
            return signs
        return jnp.where(self.is_second, unit(self.first.product[0, 0, 1:]), signs)

    def _detour(self, sides: np.ndarray) -> Detour:
        problem, control, t = self.problem, self.problem.control, self.grid.times[self._node()]
        assert control is not None and self.first.slope is not None
        low, high, _, scale = control.box
        # A longer difference has less noise, and is as good for a quadratic.
        scale = jnp.where(
            (high - low <= 3 * scale) & control.form.is_quadratic, high - low, _NUDGE * scale
        )
        signs = jnp.sign(
            normals(self.seed, Stream.CONTROLS, self.number[None], 1, len(scale), t.dtype)
        )
        nudge, tilt = select(
            self.is_second, (0.0, self._kappa() * self.first.slope), (scale * signs, 0.0)
        )
        until = jnp.where(self._is("control"), t + _HORIZON * (problem.T - t), jnp.inf)
        mirror = jnp.asarray(np.resize([1, 1, -1, -1], len(sides)), t.dtype)
        return Detour(sides * nudge, sides * tilt, mirror, jnp.full(len(sides), until))

    def _kappa(self) -> float:
        """ε̂ is √k times too long, and is shortened so as to stay near the policy."""
        assert self.first.slope is not None
        return _KAPPA / len(self.first.slope) ** 0.5

    def _is(self, kind: str) -> Bool[Array, ""]:
        kinds = _kinds(self.problem)
        return self.number % len(kinds) == kinds.index(kind) if kind in kinds else jnp.array(False)

    def _path(self) -> Int[Array, ""]:
        return _FIRST_PATH + 2 * self.repeats * self.number

    def _node(self) -> Int[Array, ""]:
        """An interior one. Each round shifts the pattern at random, so that none is left out."""
        N, dtype = self.grid.N, self.grid.times.dtype
        shift = (self.seed[0] % 2**16).astype(jnp.int32)
        fraction = ((self.number % 2**15 * _GOLDEN + shift) % 2**16).astype(dtype) / 2**16
        return 1 + jnp.minimum(
            (fraction * (N - 1).astype(dtype)).astype(jnp.int32), jnp.maximum(N - 2, 0)
        )

    def _kick_size(self) -> Scalar:
        """That of a step: local, and yet enough to cross a jump."""
        return jnp.sqrt(jnp.diff(self.grid.times)[self._node() - 1])

    def _duration(self) -> Scalar:
        """The weight of its node in the integral over time."""
        (times, _, N), k = self.grid, self._node()
        return (
            len(_kinds(self.problem))
            * N.astype(times.dtype)
            * (clipped(times, k + 1) - times[k - 1])
            / 2
        )


def _kinds(problem: Problem) -> list[str]:
    """The sources of bias, which the probes take in turn."""
    is_held = has_controlled_noise(problem)
    found = {
        "jump": has_jump_term(problem),
        "control": is_held,
        "slope": not (is_held or has_linear_driver(problem)),
    }
    return [kind for kind, has in found.items() if has]


def nothing_found(problem: Problem, count: int) -> Finding:
    """What so many first continuations start from."""
    m, zeros = components(problem), functools.partial(jnp.zeros, dtype=problem.x0.dtype)
    slope = (
        zeros((count, len(problem.control.box.low)))
        if problem.control and has_controlled_noise(problem)
        else None
    )
    return Finding(zeros((count, m, m, 1 + problem.q)), jnp.zeros(count, bool), slope)


def probed_landing(
    problem: Problem, seed: Seed, path: Array, t: Scalar, x: State
) -> tuple[State, Outcome, Scalar]:
    """The jump that a probe must take: its landing, its outcome at the walls, and its rate."""
    assert problem.jumps is not None
    words = threefry(of_stream(seed, Stream.TRIES), path.astype(jnp.uint32), jnp.uint32(0))
    landing, rate = problem.jumps.draw(twins(jnp.stack(words))[0], t, x)
    return *landed_within(problem.boundary, t, x, landing), rate
