"""A control variate for the curvature of u, which is most of the noise that Z·ΔW leaves.

Over one step that noise is ½(ΔWᵀHΔW − Δt·tr H), with H = σᵀ(Hess u)σ. The trace is too dear, but
for any ξ with covariance Δt·I the difference ½(ΔWᵀHΔW − ξᵀHξ) has mean zero and costs one
Hessian-vector product. Subtracting it swaps the noise of ΔW for that of ξ, which is ours to choose:

- its entries are ±√Δt, so the diagonal of H makes no noise;
- it is turned so that the same holds along the leading directions of ∇u;
- its signs follow Walsh patterns in time, so off-diagonal terms cancel from step to step.

One random sign for each path and entry keeps ξ unbiased.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ...core.noise import Seed, Stream, normals
from ...equation.problem import Problem
from ..model.features import Frame
from ..model.slice import Model, evaluate
from ..scaling import finite
from ..sweep.dense import orthonormal


def has_curvature(problem: Problem, model: Model) -> bool:
    """Whether JAX can differentiate the model's z. It cannot pass a rule that calls back, say."""

    def z(x: Array) -> Array:
        return problem.z(problem.T, x, evaluate(model.basis, model.slice(0), x)[1])

    try:
        jax.eval_shape(lambda x: jax.jvp(z, (x,), (x,)), problem.x0)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def leading_axes(problem: Problem, model: Model) -> Float[Array, "n+1 q r"]:
    """The leading directions of ∇u at each time, as orthonormal directions of the noise."""

    def axes(frame: Frame) -> Array:
        gradients = frame.scaling.gain[:, None] * frame.directions
        z = jax.vmap(problem.z, (None, None, 1), 1)(frame.t, frame.scaling.centre, gradients)
        return orthonormal(finite(z))

    return lax.stop_gradient(jax.vmap(axes)(model.slices.unpack().frame))


def path_signs(seed: Seed, paths: Int[Array, " B"], axes: Array) -> Float[Array, "B q+r"]:
    """Each path's own signs."""
    draws = normals(seed, Stream.SIGNS, paths, 0, axes.shape[1] + axes.shape[2], axes.dtype)
    return jnp.sign(draws)


def twin(signs: Float[Array, " q+r"], axes: Float[Array, "q r"], step: Array) -> Float[Array, " q"]:
    """ξ/√Δt, for the path's step of this number."""
    q, r = axes.shape
    columns = jnp.concatenate([jnp.arange(q, dtype=jnp.int32) + r, jnp.arange(r, dtype=jnp.int32)])
    signs = jnp.where(lax.population_count(columns & step) % 2 == 1, -signs, signs)
    return signs[:q] + axes @ (signs[q:] - signs[:q] @ axes)
