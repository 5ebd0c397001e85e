"""Every problem as a system. To the default scheme, one equation is a system with one component."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..dynamics.diffusion import State, finite_derivatives
from .problem import Problem, driver, terminal

Values = Float[Array, " m"]
Gradients = Float[Array, "m d"]
Slopes = Float[Array, "m q"]  # z


def components(problem: Problem) -> int:
    """The number m of equations."""
    return problem.equations or 1


def as_stated(problem: Problem, rows: Any, axis: int = 0) -> Any:
    """Arrays with an axis of components, which they lose unless the user stated a system."""
    return rows if problem.equations else jax.tree.map(lambda a: a.squeeze(axis), rows)


def payoffs(problem: Problem, x: State) -> Values:
    """g."""
    return jnp.ravel(terminal(problem, x))


def drivers(problem: Problem, t: Scalar, x: State, y: Array, z: Array) -> Array:
    """f, in the shape of y."""
    rows = () if problem.equations is None else (problem.equations,)
    return driver(problem, t, x, y.reshape(rows), z.reshape(*rows, -1)).reshape(y.shape)


def slopes_of(problem: Problem, t: Scalar, x: State, gradients: Gradients) -> Slopes:
    """z = σᵀ∇u."""
    return jax.vmap(problem.z, (None, None, 0))(t, finite_derivatives(x), gradients)


def sources(problem: Problem, t: Scalar, x: State, y: Values) -> Values:
    """f at a z of zero; or the running cost of a typical control, which takes no search."""
    if (control := problem.control) is not None:
        return control.cost(t, x, control.box.centre) - control.decay(t, x, y) + jnp.zeros_like(y)
    return drivers(problem, t, x, y, jnp.zeros((len(y), problem.q), x.dtype))
