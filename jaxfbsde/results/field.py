"""What a solution asks of a fitted u, whichever scheme or file it came from."""

import abc
import json
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from ..core.paths import forward_paths, from_x0
from ..dynamics.diffusion import State
from ..equation.problem import Problem
from ..noise import Stream, seed_of

SAME_TIME = 1e-6  # of T


class SampledPaths(NamedTuple):
    """Paths of the forward-backward SDE, with Y = u(t, X) and Z = σᵀ∇u(t, X).

    In a system, y and z have a further axis of components, after that of the paths.
    """

    t: Float[Array, " N+1"]
    x: Float[Array, "N+1 M d"]
    y: Float[Array, "N+1 M"]
    z: Float[Array, "N+1 M q"]

    @property
    def alive(self) -> Bool[Array, "N+1 M"]:
        """False once a wall or a date has ended a path."""
        return jnp.ones(self.x.shape[:-1], bool)


@jax.tree_util.register_pytree_node_class
class EndingPaths(SampledPaths):
    """Paths that may end. They still unpack into four fields."""

    _alive: Bool[Array, "N+1 M"]

    @classmethod
    def of(cls, *fields: Any) -> "EndingPaths":
        """From t, x, y, z and `alive`."""
        paths = cls(*fields[:-1])
        paths._alive = fields[-1]
        return paths

    @property
    def alive(self) -> Bool[Array, "N+1 M"]:
        return self._alive

    def _replace(self, **changes: Any) -> "EndingPaths":  # type: ignore[misc, override]
        return self.of(*(self._asdict() | changes).values(), self._alive)

    def tree_flatten(self) -> tuple[tuple, None]:
        return (*self, self._alive), None

    @classmethod
    def tree_unflatten(cls, _: None, fields: Any) -> "EndingPaths":
        return cls.of(*fields)


class Stored(eqx.Module):
    """A field as a file holds it, without its functions."""

    version: int = eqx.field(static=True)
    text: str = eqx.field(static=True)  # its entries in the header, as JSON
    arrays: dict[str, Any]
    problem: ClassVar[None] = None

    @property
    def header(self) -> dict[str, Any]:
        """Those entries."""
        return json.loads(self.text)

    @property
    def exercise(self) -> Bool[Array, " n+1"]:
        """As in `Field`."""
        return self.arrays["model/exercise"]


class Field(eqx.Module):
    """u(t, x), from one fitted function for each of `times`."""

    @property
    @abc.abstractmethod
    def problem(self) -> Problem:
        """The problem that was solved."""

    @property
    @abc.abstractmethod
    def times(self) -> Float[Array, " n+1"]:
        """The nodes."""

    @property
    @abc.abstractmethod
    def exercise(self) -> Bool[Array, " n+1"]:
        """Which of them are exercise dates."""

    @abc.abstractmethod
    def at(self, t: Scalar, x: State) -> tuple[Scalar, State]:
        """u and ∇u. On a date this is the value before it, and before the holder decides."""

    @abc.abstractmethod
    def stops(self, t: Scalar, x: State) -> Bool[Array, ""]:
        """The stopping rule."""

    @abc.abstractmethod
    def covers(self, t: Scalar, x: State) -> Bool[Array, ""]:
        """Whether (t, x) is among the particles of a neighbouring time."""

    def control(self, t: Scalar, x: State) -> Array:
        """The policy, if the problem has one."""
        raise ValueError("There is no policy, since the problem is not a ControlProblem.")

    def z(self, t: Scalar, x: State, gradient: State) -> Array:
        """σᵀ·gradient."""
        return self.problem.z(t, x, gradient)[: self.problem.driving.sum()]

    def sample(self, key: Array, M: int) -> SampledPaths:
        """New paths from x0 under the problem's own drift."""
        problem, times = self.problem, self.times
        seed, paths = seed_of(key), jnp.arange(M, dtype=jnp.int32)
        start = from_x0(problem, seed, Stream.PATHS, times, paths)
        x = forward_paths(problem, start, M, len(times) - 1).x
        return SampledPaths(times, x, *self.along(x))

    def along(self, x: Float[Array, "n+1 M d"]) -> tuple[Array, Array]:
        """Y and Z on these paths."""

        def at_time(now: tuple) -> tuple[Array, Array]:
            t, x = now
            y, gradient = jax.vmap(self.at, (None, 0))(t, x)
            return y, jax.vmap(self.z, (None, 0, 0))(t, x, gradient)

        return jax.lax.map(at_time, (self.times, x))

    def bracket(self, t: Scalar) -> tuple[Array, Scalar]:
        """The step that holds t, and how far along it t is."""
        times = self.times
        k = jnp.clip(jnp.sum(times <= t * (1 + SAME_TIME)) - 1, 0, len(times) - 2)
        length = times[k + 1] - times[k]
        along = (t - times[k]) * jnp.where(length > 0, 1 / length, 0.0)
        # On a node the clip would halve the derivative in t.
        still = jax.lax.stop_gradient(along)
        return k, jnp.clip(still, 0, 1) + (along - still)

    def nearest(self, t: Scalar) -> Array:
        """The node nearest to t."""
        return jnp.argmin(jnp.abs(self.times - t))

    def is_date(self, t: Scalar) -> Bool[Array, ""]:
        """Whether the obstacle applies at t."""
        k = self.nearest(t)
        on_node = jnp.abs(self.times[k] - t) <= SAME_TIME * self.times[-1]
        return self.exercise[k] & (on_node | jnp.all(self.exercise))

    def in_span(self, t: Scalar, among_particles: Array) -> Bool[Array, ""]:
        """Whether t lies in [0, T], and x is among the particles or else u is g."""
        T = self.times[-1]
        return (
            (t >= 0) & (t <= T * (1 + SAME_TIME)) & (among_particles | (t >= T * (1 - SAME_TIME)))
        )


def named(prefix: str, tree: Any) -> dict[str, Any]:
    """A pytree's leaves, under the names that they have in a file."""
    return {
        f"{prefix}/{jax.tree_util.keystr(where, simple=True, separator='/')}": leaf
        for where, leaf in jax.tree.leaves_with_path(tree)
    }
