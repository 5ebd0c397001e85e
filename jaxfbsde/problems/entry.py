"""A catalogue entry, and the tools that build one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ..equation.problem import Problem
from ..inputs import count, real_array

Exact = Callable[[float, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Reference(NamedTuple):
    """u(0, x0), the absolute accuracy to which it is known, and where it comes from."""

    value: Any  # a float, or an array with one for each component of a system
    accuracy: float
    origin: str


class Entry:
    """A `problem`, and its `reference` where one is known for these constants.

    Some entries have the whole `solution(t, x)`, which gives u and ∇u for x of shape `(points, d)`.
    Some control problems have the best `policy(t, x)` too.
    """

    def __init__(
        self,
        problem: Any,
        reference: Callable[[], Reference | None],
        solution: Exact | None = None,
        policy: Callable[[float, np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.problem, self.solution, self.policy = problem, solution, policy
        self._pending: Callable[[], Reference | None] | None = reference
        self._reference: Reference | None = None

    @property
    def reference(self) -> Reference | None:
        """Computed at first use, in float64."""
        if self._pending is not None:
            self._reference, self._pending = self._pending(), None
        return self._reference

    def __repr__(self) -> str:
        return f"Entry(d={self.problem.d}, reference={self.reference})"


def exact(value: Any, origin: str = "closed form") -> Callable[[], Reference]:
    """A reference that a formula gives."""
    return lambda: Reference(float(value), 0.0, origin)


def recorded(applies: Any, value: Any, origin: str) -> Callable[[], Reference | None]:
    """A reference that was worked out for one set of constants, to 1e-5 of itself."""
    return lambda: (
        Reference(value, 1e-5 * float(np.max(np.abs(value))), origin) if applies else None
    )


def point(x0: Any, d: Any) -> np.ndarray:
    """x0 in float64. A scalar is repeated d times."""
    d = count("d", d, 1)
    if real_array("x0", x0).shape not in ((), (d,)):
        raise ValueError(f"x0 must be a number or a list of d = {d} numbers; got {np.shape(x0)}.")
    return np.broadcast_to(np.asarray(x0, np.float64), d)


def geometric_mean(x: Array) -> Scalar:
    """That of the coordinates."""
    return jnp.exp(jnp.mean(jnp.log(x)))


def manufactured(
    solution: Callable[[Scalar, Array], tuple[Scalar, Array, Scalar]],
    h: Callable[[Scalar, Array], Scalar],
    T: float,
    **rest: Any,
) -> Problem:
    """The problem with the driver h(y, z), and the source that makes a given u solve it.

    `solution(t, x)` returns u, σᵀ∇u and (∂_t + L)u.
    """

    def f(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        u, true_z, generator = solution(t, x)
        return h(y, z) - h(u, true_z) - generator

    return Problem(f=f, g=lambda x: solution(jnp.asarray(T, x.dtype), x)[0], T=T, **rest)
