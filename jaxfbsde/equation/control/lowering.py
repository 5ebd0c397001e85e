"""From a `ControlProblem` to the `Problem` that the solver takes.

If only the drift is controlled, the equation is semilinear, and its f holds the search for the best
control. If σ is too, the problem is the linear one of a typical control, and the solver has each
path hold its own.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ...arguments.signatures import check_transformable, specimens, traced
from ...dynamics.diffusion import State
from ...markets.forward import apply, row_squares
from ...runtime.execution import numerics
from ...runtime.forms import by_form
from ...runtime.refusal import UNTRANSFORMABLE
from ...runtime.sharding import unsharded
from ...tracing.analysis import reads, takes_roots
from ...tracing.linalg import hang_free
from ...tracing.snapshot import composed
from ...tracing.structure import curvature_reads, is_quadratic, is_separable
from ..auxiliary import with_auxiliary_noises
from ..problem import Problem, altered, blank_problem, lowered, terminal
from .centring import centred_box
from .hamiltonian import Control, Form, Hamiltonian, coefficient
from .holding import holding
from .optimum import Box, Vector
from .problem import ARGUMENTS, ControlProblem, controlled


class _Optimal(eqx.Module):
    """f, for paths whose drift is that of the box's centre. It is NaN if there is no optimum."""

    control: Control
    to_gradient: Array  # what takes the last d entries of z to ∇u

    def __call__(self, t: Scalar, x: State, y: Scalar, z: Array) -> Scalar:
        control, gradient = self.control, apply(self.to_gradient, z[-len(x) :])
        a, is_found = Hamiltonian(control, t, x, gradient).best()
        push = control.drift(t, x, a) - control.drift(t, x, control.box.centre)
        total = control.cost(t, x, a) + jnp.sum(push * gradient)
        total = total if control.discount is None else total - control.decay(t, x, y)
        return total + jnp.where(is_found, 0.0, jnp.nan)


def as_problem(stated: ControlProblem, centring: Callable = centred_box) -> Problem:
    """The problem, lowered."""
    names = "g", "x0", "T", "q", "boundary", "events", "jumps"
    problem = lowered(blank_problem(**{name: getattr(stated, name) for name in names}))
    control, to_gradient = _settled(problem, _control(stated), stated.is_elliptic, centring)
    problem = holding(altered(problem, control=control), control.box.centre)
    if control.form.moves_noise:
        return problem

    def driver(to_gradient: Array, q: int) -> Any:
        shapes = specimens(problem.x0, q, "t", "x", "y", "z")
        return composed("running", _Optimal(control, to_gradient), shapes)

    if to_gradient is not None:
        return altered(problem, f=driver(to_gradient, problem.q))
    return with_auxiliary_noises(
        problem, lambda auxiliary: driver(1 / auxiliary, problem.q + problem.d)
    )


def _control(stated: ControlProblem) -> Control:
    """All but what must be computed."""
    x0, k, discount = stated.x0, stated.controls, stated.discount
    running = controlled("running", x0, k).traced(stated.running)
    mu, sigma = (
        controlled(name, x0, k).traced(given) if callable(given) else given
        for name, given in (("mu", stated.mu), ("sigma", stated.sigma))
    )
    discount = traced("discount", discount, x0, 0) if callable(discount) else discount
    far: Any = np.full(k, np.inf, x0.dtype)
    low, high = stated.bounds or (-far, far)
    box, sign = Box(low, high, low, low), -1 if stated.maximise else 1
    control = Control(running, mu, sigma, discount, box, None, sign, Form(*[False] * 4))
    return dataclasses.replace(control, form=_form(control, x0, stated.bounds is not None))


@by_form
@numerics()
def _form(control: Control, x0: State, is_bounded: bool) -> Form:
    functions = {name: getattr(control, name) for name in ("running", "mu", "sigma")}
    for name, fn in functions.items():
        if callable(fn):
            check_transformable(name, fn, ("a",) if name == "running" else ("x", "a"), ARGUMENTS)
    t, x, a = shapes = control.running.shapes
    by_mu, by_sigma = (
        callable(fn) and reads(fn.__call__, *shapes)[2] for fn in (control.mu, control.sigma)
    )
    if not by_mu and not by_sigma and not reads(control.running.__call__, *shapes)[2]:
        raise ValueError("None of running, mu and sigma reads a, so there is nothing to control.")
    point = t, x, x, *[jax.ShapeDtypeStruct((x0.size, x0.size), x0.dtype)] * by_sigma

    def H(a: Vector, *point: Array) -> Scalar:
        return Hamiltonian(control, *point)(a)

    quadratic, separable = is_quadratic(H, a, *point), is_separable(H, a, *point)
    may_be_bowl = quadratic and not (separable or is_bounded or by_sigma)
    return Form(
        by_sigma, quadratic, separable, may_be_bowl and not any(curvature_reads(H, a, *point))
    )


@unsharded
@eqx.filter_jit
@numerics()
def _settled(
    problem: Problem, control: Control, is_elliptic: bool, centring: Callable
) -> tuple[Control, Array | None]:
    """The control with its box and its inverse; and the map from z to ∇u, if there is one."""
    control = dataclasses.replace(control, box=centring(problem, control))
    if control.form.moves_noise:
        control = dataclasses.replace(control, box=_lively_box(problem, control))
        sigma = control.sigma.__call__, *control.sigma.shapes
        if reads(*sigma)[1] and not takes_roots(*sigma):  # a root has a step of its own
            control = dataclasses.replace(control, is_geometric=_geometric(problem, control))
        return control, None
    if control.form.is_bowl:
        H = Hamiltonian(control, problem.T, problem.x0, jnp.zeros_like(problem.x0))
        inverse = _positive_inverse(jax.hessian(H.__call__)(control.box.centre))
        control = dataclasses.replace(control, inverse=inverse)
    if not is_elliptic:
        return control, None
    sigma = control.sigma
    return control, hang_free(jnp.linalg.inv)(sigma.T) if sigma.ndim == 2 else 1 / sigma


def _lively_box(problem: Problem, control: Control) -> Box:
    """One about the control that would be best at x0 if u were g. Zero may leave no noise."""
    box, g = control.box, functools.partial(terminal, lax.stop_gradient(problem))
    plain = jnp.where(box.centre == 0, box.clip(box.scale / 2), box.centre)
    try:
        slopes = jax.grad(g)(x0 := lax.stop_gradient(problem.x0)), jax.hessian(g)(x0)
    except UNTRANSFORMABLE:
        return box._replace(centre=lax.stop_gradient(plain))
    a, is_found = Hamiltonian(control, problem.T, x0, *slopes).best()
    is_inside = is_found & (box.low < a) & (a < box.high)
    is_inside &= jnp.abs(a - box.centre) > box.scale / 1000
    usual = jnp.minimum(jnp.mean(jnp.abs(a), where=is_inside) / 2, box.scale)
    scale = jnp.where(is_inside, jnp.maximum(jnp.abs(a), usual), box.scale)
    centre = jnp.where(is_inside, a, plain)
    return Box(box.low, box.high, *lax.stop_gradient((centre, scale)))


def _geometric(problem: Problem, control: Control) -> Bool[Array, " d"]:
    """The coordinates whose drift and noise shrink in proportion as they near zero."""
    (x0, T, control), d = lax.stop_gradient((problem.x0, problem.T, control)), problem.d

    def own_rates(is_own: Bool[Array, " d"], share: float) -> Float[Array, "2"]:
        x, a = jnp.where(is_own, share * x0, x0), control.box.centre
        noise = jnp.sqrt(row_squares(coefficient(control.sigma, T / 2, x, a), x))
        both = jnp.stack([noise, jnp.abs(control.drift(T / 2, x, a))]) / (share * x0[None])
        return jnp.sum(both, axis=1, where=is_own[None])

    def shrinks(is_own: Bool[Array, " d"]) -> Bool[Array, ""]:
        near, nearer = own_rates(is_own, 1e-2), own_rates(is_own, 1e-4)
        return (near[0] > 0) & jnp.all(nearer <= 3 * near + 0.1 / T)

    return (x0 > 0) & lax.map(shrinks, np.eye(d, dtype=bool))


@hang_free
def _positive_inverse(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """NaN unless the matrix is positive definite."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), identity)
