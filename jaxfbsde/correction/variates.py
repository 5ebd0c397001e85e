"""Control variates for the curvature of u, which is most of the noise that Z·ΔW leaves.

Over one step that noise is ½(ΔWᵀHΔW − Δt·tr H), with H = σᵀ(Hess u)σ. The trace is too dear, but
for any ξ with covariance Δt·I the difference ½(ΔWᵀHΔW − ξᵀHξ) has mean zero and costs one
Hessian-vector product. Subtracting it swaps the noise of ΔW for that of ξ, which is ours to choose:

- its entries are ±√Δt, as in Hutchinson's estimator, so the diagonal of H makes no noise;
- its signs follow Walsh patterns in time, so off-diagonal terms cancel from step to step.

One random sign for each path and entry keeps ξ unbiased. For the ridges and the quadratic form the
trace is known, so there the noise of ξ goes too, as does the ridges' term of third order in ΔW.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ..dynamics.diffusion import Noise, State
from ..equation.problem import Problem
from ..equation.system import Slopes, Values
from ..model.features import Basis, Frame
from ..model.profiles import curvature
from ..model.slice import Evaluation, Model, Slice, evaluate, on_noise, over_components
from ..runtime.forms import by_form
from ..runtime.refusal import UNTRANSFORMABLE
from ..scaling import Scaling, finite

_RESOLVED = 0.1  # the variance of a step in a ridge's argument, up to which its Taylor series holds


@by_form
def has_curvature(basis: Basis) -> bool:
    """Whether JAX can differentiate the model's z. It cannot pass a rule that calls back, say."""
    problem = basis.problem

    def z(x: Array) -> Array:
        frame = Frame(problem.T, Scaling(problem.x0, problem.x0), problem.T)
        features = basis.of(0).features(frame, jnp.stack([problem.x0] * 2), x)
        return problem.z(problem.T, x, sum((a * slope for a, slope in features), x))

    try:
        jax.eval_shape(lambda x: jax.jvp(z, (x,), (x,)), problem.x0)
    except UNTRANSFORMABLE:
        return False
    return True


def rademacher(signs: Noise, step: Array) -> Noise:
    """ξ/√Δt, for the path's step of this number."""
    columns = jnp.arange(len(signs), dtype=jnp.int32)
    return jnp.where(lax.population_count(columns & step) % 2 == 1, -signs, signs)


class Traces(NamedTuple):
    """What the controls need of a slice, with σ frozen at the centre of its cloud."""

    loadings: Float[Array, "K q"]  # of the ridges' arguments on the noise
    form: Float[Array, "q q"] | None  # the quadratic form in the noise, if it is not diagonal


def traces_of(model: Model) -> Traces:
    """Those of every slice and component, stacked."""

    def of_slice(basis: Basis, fitted: Slice) -> Traces:
        frame, form, problem = fitted.frame, fitted.trend.form, basis.problem
        if form.ndim == 1 or problem.q > 2 * problem.d:
            return Traces(on_noise(basis, frame, fitted.directions()), None)
        gradients = jnp.concatenate([jnp.diag(frame.scaling.gain), fitted.directions()])
        root, loadings = jnp.split(on_noise(basis, frame, gradients), [problem.d])
        return Traces(loadings, root.T @ form @ root)

    return jax.vmap(functools.partial(over_components, of_slice, model.basis))(model.slices)


def with_curvature(
    problem: Problem, basis: Basis, leg: Any, x: State, dt: Scalar, dw: Noise, xi: Noise | None
) -> tuple[Evaluation, Values, Values]:
    """The model at x; ½(ΔWᵀHΔW − ξᵀHξ); and the part of the rest whose mean is known."""
    if xi is None:
        found = evaluate(basis, leg.fitted, x)
        return found, jnp.zeros_like(found.value), jnp.zeros_like(found.value)
    is_exact = problem.forward is not None and problem.forward.is_exact

    def ask(point: State) -> tuple[Slopes, Evaluation]:
        found = evaluate(basis, leg.fitted, point)
        # An exact transition bends with σ(x) within a step, which Z·ΔW does not see.
        z = functools.partial(problem.z, leg.t, point if is_exact else x)
        return jax.vmap(z)(found.gradient), found

    def known(_: Basis, fitted: Slice, traces: Traces, arguments: Array) -> Scalar:
        return _hermite(fitted, traces, arguments, dt, dw, xi)

    _, bend, found = jax.jvp(ask, (x,), (problem.diffuse(leg.t, x, dw - xi),), has_aux=True)
    rest = over_components(known, basis, leg.fitted, leg.traces, found.arguments)
    return found, jnp.sum(bend * (dw + xi), axis=-1) / 2, rest


def _hermite(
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


def of_likelihood(drift: Noise, y: Values, z: Slopes, dw: Noise, xi: Noise) -> Values:
    """The curvature that a step's likelihood ratio adds to that of u, and mostly takes from it."""

    def form(v: Noise) -> Values:
        along = jnp.sum(drift * v)
        return along * (y * along / 2 - jnp.sum(z * v, axis=-1))

    return form(dw) - form(xi)
