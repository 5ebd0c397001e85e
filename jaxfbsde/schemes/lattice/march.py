"""Explicit steps on one lattice, from T back to 0. They are of second order in its spacing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from ...equation.problem import terminal
from .axis import Axis

PIECES = 128  # of each cell, and again of its steepest piece, so that a jump in g has its place


class Lattice(NamedTuple):
    """Evenly spaced nodes on an axis, with x0 at the middle one."""

    axis: Axis
    nodes: int
    spacing: Scalar
    reach: Scalar  # beyond which the equation is taken to stay as it is there

    def scaled(self, coarseness: Scalar | float, widening: Scalar | float) -> "Lattice":
        """As many nodes, farther apart and with a longer reach."""
        return self._replace(spacing=coarseness * self.spacing, reach=widening * self.reach)

    def points(self, shift: Array | float = 0.0) -> Float[Array, "nodes d"]:
        """The nodes, moved by this share of a cell."""
        cells = jnp.arange(self.nodes, dtype=self.spacing.dtype) - self.nodes // 2 + shift
        return jax.vmap(self.axis.point)(jnp.clip(cells * self.spacing, -self.reach, self.reach))

    def stable_step(self, t: Scalar) -> Scalar:
        """The longest there is at this time."""
        viscosities = jax.vmap(self.axis.viscosity, (None, 0))(t, self.points())
        return self.spacing**2 / (2 * jnp.max(viscosities))

    def means_of_g(self) -> Float[Array, " nodes"]:
        """Over each cell. A front keeps the mass of g, so an error in that would move it."""
        ends = jnp.arange(PIECES + 1, dtype=self.spacing.dtype) / PIECES

        def g(shift: Array) -> Float[Array, " nodes"]:
            return jax.vmap(lambda x: terminal(self.axis.problem, x))(self.points(shift))

        def pieces(start: Array | float, width: float) -> tuple[Array, Array]:
            values = lax.map(lambda end: g(start + width * end), ends)
            return (values[1:] + values[:-1]) / 2, jnp.abs(jnp.diff(values, axis=0))

        means, rises = pieces(-0.5, 1.0)
        steepest = jnp.argmax(rises, axis=0)
        finer = jnp.mean(pieces(ends[steepest] - 0.5, 1 / PIECES)[0], axis=0)
        return jnp.mean(means.at[steepest, jnp.arange(self.nodes)].set(finer), axis=0)

    def march(self, times: Array, steps: Int[Array, " n"]) -> Float[Array, "n+1 nodes"]:
        """u at these times, with this many steps between each two."""
        dtype, x = times.dtype, self.points()

        def interval(later: Array, span: tuple) -> tuple[Array, Array]:
            end, dt, count = span

            def step(k: Array, gain: Array) -> Array:  # u itself would lose small gains to rounding
                u, t = later + gain, end - dt * (k.astype(dtype) + 0.5)
                rises = jnp.pad(jnp.diff(u), 1) / self.spacing
                slopes, bends = (rises[1:] + rises[:-1]) / 2, jnp.diff(rises) / self.spacing
                return gain + dt * jax.vmap(self.axis.rate, (None, 0, 0, 0, 0))(
                    t, x, u, slopes, bends
                )

            u = later + lax.fori_loop(jnp.int32(0), count, step, jnp.zeros_like(later))
            return u, u

        final = self.means_of_g()
        spans = times[1:], jnp.diff(times) / steps.astype(dtype), steps
        return jnp.concatenate([lax.scan(interval, final, spans, reverse=True)[1], final[None]])
