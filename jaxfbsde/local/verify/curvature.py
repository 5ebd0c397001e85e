"""Control variates for the curvature of u, which is most of the noise that Z·ΔW leaves.

Over one step that noise is ½(ΔWᵀHΔW − Δt·tr H), with H = σᵀ(Hess u)σ. The trace is too dear, but
for any ξ with covariance Δt·I the difference ½(ΔWᵀHΔW − ξᵀHξ) has mean zero and costs one
Hessian-vector product. Subtracting it swaps the noise of ΔW for that of ξ, which is ours to choose:

- its entries are ±√Δt, as in Hutchinson's estimator, so the diagonal of H makes no noise;
- its signs follow Walsh patterns in time, so off-diagonal terms cancel from step to step.

One random sign for each path and entry keeps ξ unbiased. For the ridges and the quadratic form the
trace is known, so there the noise of ξ goes too, as does the ridges' term of third order in ΔW.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from ...core.noise import Seed, Stream, noises
from ...equation.dynamics import Noise, State
from ...equation.problem import Problem
from ...runtime import flow
from ...runtime.arrays import xp
from ...runtime.forms import by_form
from ...runtime.refusal import UNTRANSFORMABLE
from ..model.features import Basis, Frame
from ..model.profiles import curvature
from ..model.slice import Evaluation, Model, Slice, evaluate, noise_loadings, on_noise
from ..scaling import Scaling, finite

_RESOLVED = 0.1  # the variance of a step in a ridge's argument, up to which its Taylor series holds


@by_form
def has_curvature(basis: Basis) -> bool:
    """Whether JAX can differentiate the model's z. It cannot pass a rule that calls back, say."""
    problem = basis.problem

    def z(x: Array) -> Array:
        frame = Frame(problem.T, Scaling(problem.x0, problem.x0), problem.T)
        features = basis.features(frame, jnp.stack([problem.x0] * 2), x)
        return problem.z(problem.T, x, sum((a * slope for a, slope in features), x))

    try:
        jax.eval_shape(lambda x: jax.jvp(z, (x,), (x,)), problem.x0)
    except UNTRANSFORMABLE:
        return False
    return True


def path_signs(problem: Problem, seed: Seed, paths: Int[Array, " B"]) -> Float[Array, "B q"]:
    """Each path's own signs."""
    return xp.sign(noises(seed, Stream.SIGNS, paths, 0, problem.audible, problem.x0.dtype))


def rademacher(signs: Noise, step: Array) -> Noise:
    """ξ/√Δt, for the path's step of this number."""
    columns = jnp.arange(len(signs), dtype=jnp.int32)
    return jnp.where(lax.population_count(columns & step) % 2 == 1, -signs, signs)


def with_bend(
    problem: Problem, basis: Basis, fitted: Slice, t: Scalar, x: State, dw: Noise, xi: Noise
) -> tuple[Evaluation, Noise, Scalar]:
    """The model at x, its z, and ½(ΔWᵀHΔW − ξᵀHξ)."""
    is_exact = problem.forward is not None and problem.forward.is_exact

    def ask(point: State) -> tuple[Noise, Evaluation]:
        found = evaluate(basis, fitted, point)
        # An exact transition bends with σ(x) within a step, which Z·ΔW does not see.
        return problem.z(t, point if is_exact else x, found.gradient), found

    z, bend, found = jax.jvp(ask, (x,), (problem.diffuse(t, x, dw - xi),), has_aux=True)
    return found, z, jnp.sum(bend * (dw + xi)) / 2


class Traces(NamedTuple):
    """What the controls need of a slice, with σ frozen at the centre of its cloud."""

    loadings: Float[Array, "K q"]  # of the ridges' arguments on the noise
    form: Float[Array, "q q"] | None  # the quadratic form in the noise, if it is not diagonal


def traces_of(model: Model) -> Traces:
    """Those of every slice, stacked."""

    def of_slice(fitted: Slice) -> Traces:
        frame, form, problem = fitted.frame, fitted.trend.form, model.basis.problem
        if form.ndim == 1 or problem.q > 2 * problem.d:
            return Traces(noise_loadings(model.basis, fitted), None)
        gradients = xp.concatenate([xp.diag(frame.scaling.gain), fitted.directions()])
        root, loadings = xp.split(on_noise(model.basis, frame, gradients), [problem.d])
        return Traces(loadings, root.T @ form @ root)

    return flow.over_rows(of_slice, model.slices.unpack())


def known_control(
    fitted: Slice, traces: Traces, arguments: Float[Array, " K"], dt: Scalar, dw: Noise, xi: Noise
) -> Scalar:
    """Hermite polynomials: of degree 2 in ξ, and along each ridge of degree 3 in ΔW."""
    loadings, form = traces
    variance, move = dt * jnp.sum(loadings**2, axis=1), dw @ loadings.T
    second, third = jax.jvp(
        lambda a: curvature(fitted.ridges.profiles, a), (arguments,), (jnp.ones_like(arguments),)
    )
    third /= 1 + (variance / _RESOLVED) ** 2
    terms = second * ((xi @ loadings.T) ** 2 - variance) / 2
    # Without `finite`, XLA would fuse the matrix products into the sums, where they are far slower.
    total = jnp.sum(finite(terms + third * move * (move**2 - 3 * variance) / 6))
    if form is None:
        return total
    return total + (jnp.sum(finite(xi * (xi @ form))) - dt * jnp.trace(form)) / 2


def lure_control(lure: Noise, y: Scalar, z: Noise, dw: Noise, xi: Noise) -> Scalar:
    """The curvature that a step's likelihood adds to that of u, and mostly takes from it."""

    def form(v: Noise) -> Scalar:
        along = jnp.sum(lure * v)
        return along * (y * along / 2 - jnp.sum(z * v))

    return form(dw) - form(xi)
