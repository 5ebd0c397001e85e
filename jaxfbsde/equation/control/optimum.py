"""The minimum of a function over a box, whose sides may be infinite.

It is sought at every particle and every step, so the form of the function chooses the cheapest
method that is sure to serve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

Vector = Float[Array, " k"]

_MOST_ITERATIONS = 100
_CELLS = 12  # of the scan on each side of the centre, for a function with several valleys
_WIDEST = 1e3  # times the scale: how far such valleys are looked for
_STARTS = 16  # the same, if the coordinates are coupled
_LENGTHS = np.array([1, 1 / 2, 1 / 4, 1 / 16, 1 / 128, 1 / 2048])  # of Newton's step
_NEAR = 1e-3  # of the scale: a coordinate that is pushed toward a side this near is put on it
_FAR = 1e12  # times the scale: a search that gets there has run off
_ROUNDING = 16


class Box(NamedTuple):
    """Where to look."""

    low: Vector
    high: Vector
    centre: Vector  # a point inside, at which the function is defined
    scale: Vector  # about the size of each coordinate

    def clip(self, a: Array) -> Array:
        """The nearest point of the box."""
        return jnp.minimum(jnp.maximum(a, self.low), self.high)


class Optimum(NamedTuple):
    """A point of the box, and whether it is a minimum."""

    a: Vector
    is_found: Bool[Array, ""]


def of_parabolas(fn: Callable, box: Box) -> Optimum:
    """For a sum of quadratics in single coordinates. One that is no bowl is least at an end."""
    slope, bend = _derivatives(fn, box.centre)
    middle = jnp.where(bend < 0, (box.low + box.high) / 2 - box.centre, 0.0)
    tilt = slope + bend * middle
    end = jnp.where(tilt < 0, box.high, jnp.where((tilt == 0) & (bend == 0), box.centre, box.low))
    a = jnp.where(bend > 0, box.clip(box.centre - slope / jnp.where(bend > 0, bend, 1.0)), end)
    return _found(box, a, jnp.all(jnp.isfinite(a + slope + bend)))


def of_bowl(fn: Callable, box: Box, inverse: Float[Array, "k k"]) -> Optimum:
    """For a quadratic without bounds, given the inverse of its Hessian."""
    a = box.centre - jax.grad(fn)(box.centre) @ inverse
    return _found(box, a, jnp.all(jnp.isfinite(a)))


def of_sum(fn: Callable, box: Box) -> Optimum:
    """For a sum of functions of single coordinates, which may have kinks.

    Each coordinate keeps a bracket on the change of sign of its slope. It takes Newton's step if
    that stays inside. Otherwise it bisects, or strides on if there is no end.
    """
    tolerance = jnp.sqrt(jnp.finfo(box.low.dtype).eps) / 32

    def improve(state: tuple) -> tuple:
        a, low, high, is_done, count = state
        slope, bend = _derivatives(fn, a)
        low, high = jnp.where(slope <= 0, a, low), jnp.where(slope >= 0, a, high)
        newton, end = a - slope / bend, jnp.where(slope < 0, high, low)
        stride = a - 2 * jnp.sign(slope) * (jnp.abs(a) + box.scale)
        is_bowl = (bend > 0) & jnp.isfinite(bend + slope)
        following = jnp.where(jnp.isfinite(end), (low + high) / 2, stride)
        following = jnp.where(is_bowl & (low < newton) & (newton < high), newton, following)
        limit = tolerance * (jnp.abs(a) + box.scale / 100)
        is_near = is_bowl & (jnp.abs(newton - a) <= limit)
        following = jnp.where(is_near, jnp.clip(newton, low, high), following)
        a = jnp.where(is_done, a, following)
        return a, low, high, is_done | is_near | (high - low <= limit), count + 1

    def unfinished(state: tuple) -> Array:
        return ~jnp.all(state[3]) & (state[4] < _MOST_ITERATIONS)

    start = *_scanned(fn, box), jnp.zeros(len(box.low), bool), 0
    a, _, _, is_done, _ = lax.while_loop(unfinished, improve, start)
    return _found(box, a, jnp.all(is_done) & jnp.isfinite(fn(a)))


def of_any(fn: Callable, box: Box, may_have_valleys: bool = True) -> Optimum:
    """For a smooth function: a descent from the best of some points."""
    return descend(fn, box, *_best_start(fn, box, _STARTS if may_have_valleys else 1))


def descend(fn: Callable, box: Box, start: Vector, first: Scalar) -> Optimum:
    """Newton's method, projected on the box (Bertsekas, 1982). `first` is fn at the start."""
    eps, lengths = jnp.finfo(box.low.dtype).eps, _LENGTHS.astype(box.low.dtype)

    def improve(state: tuple) -> tuple:
        a, value, _, _, count = state
        slope, times_hessian = jax.linearize(jax.grad(fn), a)
        side = jnp.where(slope > 0, box.low, box.high)
        is_held = jnp.abs(side - a) <= _NEAR * box.scale
        step = _newton_step(slope, times_hessian, ~is_held, box, a)
        trials = box.clip(a[None] + lengths[:, None] * jnp.where(is_held, side - a, step)[None])
        values = _values(fn, trials)
        rounding = _ROUNDING * eps * (jnp.abs(value) + jnp.abs(first) + jnp.abs(slope) @ jnp.abs(a))
        is_done = -slope @ step <= rounding + jnp.sqrt(eps) / 100 * (first - value)
        best = jnp.where(values[0] <= jnp.min(values) + rounding, 0, jnp.argmin(values))
        moves = values[best] <= value + rounding
        a, value = jnp.where(moves, trials[best], a), jnp.where(moves, values[best], value)
        return a, value, is_done, ~moves, count + 1

    def unfinished(state: tuple) -> Array:
        return ~state[2] & ~state[3] & (state[4] < _MOST_ITERATIONS)

    a, value, is_done, _, _ = lax.while_loop(unfinished, improve, (start, first, False, False, 0))
    return _found(box, a, is_done & jnp.isfinite(value))


def _found(box: Box, a: Vector, is_found: Array) -> Optimum:
    is_found &= jnp.all(jnp.abs(a) < _FAR * box.scale)
    return Optimum(jnp.where(is_found, a, box.centre), is_found)


def _values(fn: Callable, points: Float[Array, "n k"]) -> Float[Array, " n"]:
    values = jax.vmap(fn)(points)
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def _derivatives(fn: Callable, a: Vector) -> tuple[Vector, Vector]:
    """The first and the second in each coordinate, if the Hessian is diagonal."""
    return jax.jvp(jax.grad(fn), (a,), (jnp.ones_like(a),))


def scattered(box: Box, shares: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Points for shares between −1 and 1: evenly near the centre, and geometrically beyond."""
    rooms = jnp.where(shares < 0, (box.centre - box.low)[None], (box.high - box.centre)[None])
    spans = jnp.arcsinh(jnp.minimum(rooms / box.scale[None], _WIDEST))
    points = box.centre[None] + box.scale[None] * jnp.sinh(shares * spans)
    is_end = (jnp.abs(shares) == 1) & (rooms <= _WIDEST * box.scale[None])
    return jnp.where(is_end, jnp.where(shares < 0, box.low[None], box.high[None]), box.clip(points))


def _scanned(fn: Callable, box: Box) -> tuple[Vector, Vector, Vector]:
    """A start and its bracket. Sums of slopes, outward from the centre, find the lowest node."""
    shares = np.linspace(-1, 1, 4 * _CELLS + 1, dtype=box.low.dtype)[:, None]
    points = scattered(box, jnp.broadcast_to(shares, (len(shares), len(box.low))))
    nodes, middles = points[::2], points[1::2]
    # Row i has the cell that lies i cells below the centre, and the one as far above it.
    outer = (_CELLS + np.outer(np.arange(1, _CELLS + 1), [-1, 1])).astype(np.int32)
    inner = outer + np.array([1, -1], np.int32)
    cells = outer, middles[np.minimum(outer, inner)], nodes[outer] - nodes[inner]

    def further(state: tuple, cell: tuple) -> tuple[tuple, Array]:
        """Where the function is flat, the node nearest to the centre serves."""
        (heights, least, lowest), (ends, middle, width) = state, cell
        heights += width * jax.vmap(jax.grad(fn))(middle)
        for height, end in zip(heights, ends, strict=True):
            least, lowest = jnp.fmin(least, height), jnp.where(height < least, end, lowest)
        return (heights, least, lowest), lowest

    zeros, centre = jnp.zeros_like(nodes[:2]), jnp.full(len(box.low), _CELLS, np.int32)
    so_far = lax.scan(further, (zeros, zeros[0], centre), cells)[1]
    # The outer cells may be too wide for their slopes to be summed, so values decide.
    found = so_far[_CELLS // 3 - 1 :: _CELLS // 3]
    lowest = found[jnp.argmin(_values(fn, jnp.take_along_axis(nodes, found, 0)))][None]
    edges = jnp.concatenate([box.low[None], middles, box.high[None]])
    bracket = (jnp.take_along_axis(rows, lowest, 0)[0] for rows in (nodes, edges[:-1], edges[1:]))
    return tuple(bracket)  # type: ignore[return-value]


def _best_start(fn: Callable, box: Box, count: int) -> tuple[Vector, Scalar]:
    """Of some points, ever farther out. The first is beside the centre, which may be a saddle."""
    shares = np.random.RandomState(0).uniform(-1, 1, (count, len(box.low)))
    shares *= np.append(0.002, np.linspace(0.3, 1, count - 1))[:, None]
    points = scattered(box, jnp.asarray(shares, box.low.dtype))
    values = _values(fn, points)
    return points[jnp.argmin(values)], jnp.min(values)


def _newton_step(
    slope: Vector, times_hessian: Callable, is_free: Array, box: Box, a: Vector
) -> Vector:
    """By conjugate gradients, which go far along a direction that does not curve upward."""
    scale = jnp.where(is_free, box.scale, 0.0)
    radius = jnp.minimum(box.high - box.low, 4 * (jnp.abs(a) + box.scale)) / box.scale
    unit = jnp.max(jnp.abs(scale * slope)) + np.finfo(a.dtype).tiny ** 0.5

    def iterate(state: tuple) -> tuple:
        step, residual, direction, _, count = state
        image = scale * times_hessian(scale * direction) / unit
        size, bend = residual @ residual, direction @ image
        longest = 1 / jnp.maximum(
            jnp.max(jnp.abs(direction) / radius, initial=0, where=is_free), 1e-30
        )
        is_bowl = bend * longest > size
        length = jnp.where(is_bowl, size / bend, longest)
        residual -= length * image
        left = residual @ residual
        step, direction = step + length * direction, residual + left / size * direction
        return step, residual, direction, is_bowl & (left > 1e-6), count + 1

    steepest = -scale * slope / unit
    start = jnp.zeros_like(a), steepest, steepest, jnp.any(steepest != 0), 0
    return scale * lax.while_loop(lambda s: s[3] & (s[4] < 2 * len(a)), iterate, start)[0]
