"""Paths that have no policy yet, and units in which the model's Hessian can be trusted."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..dynamics.diffusion import State
from ..equation.problem import Problem, terminal
from ..equation.slopes import with_gradient
from ..equation.traits import has_layer
from ..model.transform import Transform
from ..noise import Seed, Stream, normals
from ..scaling import finite, inverse, size

_BOLDNESS = 0.5  # of the scale of a control
START = 0.3  # of the cloud's width at T
_FLOOR = 0.05  # of the least value, under which a transform is no longer a logarithm
# A transform must bring the defect of g down to the first share, and is not needed under the
# second.
_SIMPLER, _SIMPLE = 0.5, 0.01


def explored(problem: Problem, seed: Seed, paths: Int[Array, " M"]) -> Float[Array, "M q+k"]:
    """What a guide gives each path: no drift, and a steady random control."""
    assert problem.control is not None
    low, high, centre, scale = map(jnp.asarray, problem.control.box)
    xi = normals(seed, Stream.CONTROLS, paths, 0, len(centre), centre.dtype)
    controls = jnp.clip(centre + _BOLDNESS * scale * (4 * ndtr(xi) - 2), low, high)
    return jnp.pad(controls, [(0, 0), (problem.q, 0)])


def start_box(problem: Problem, widths: State, transform: Transform) -> State:
    """The half-widths of a cloud on which there is a Hessian to be learnt from the start."""
    centre = transform.coordinates(problem.x0)[0]
    return jnp.min(
        jnp.abs(
            jnp.stack([transform.point(centre + s * START * widths) - problem.x0 for s in (-1, 1)])
        ),
        axis=0,
    )


def simplest_transform(
    problem: Problem, x: Float[Array, "paths d"], transform: Transform
) -> Transform:
    """Logarithms of u, or of the coordinates that stay positive, if g is then nearer a quadratic.

    A utility is often a power or an exponential. Its curvature decides the policy, and no model
    in plain units has that right in the tails.
    """
    values, gradients = jax.vmap(lambda x: with_gradient(lambda x: terminal(problem, x), x))(x)
    is_positive = jnp.all(x > 0, axis=0) & jnp.any(gradients != 0, axis=0)
    none, least_x = jnp.zeros_like(problem.x0), jnp.min(x, axis=0)
    centre, gains = (none if part is None else part for part in transform[:2])
    steep = inverse(_FLOOR * least_x)
    logs = jnp.where(is_positive, 0.0, centre), jnp.where(is_positive, steep, gains)
    value_gain = inverse(_FLOOR * jnp.min(jnp.abs(values)))
    value_gain = jnp.where(_keeps_sign(problem, x, values), value_gain, 0.0)
    transforms = [
        Transform(*of_x, of_u)
        for of_u in (0 * value_gain, value_gain)
        for of_x in ((centre, gains), logs)
    ]
    best, least = transforms[0], _defect(transforms[0], x, values, gradients)
    for other in transforms[1:]:
        defect = _defect(other, x, values, gradients)
        is_better = (defect < _SIMPLER * least) & (least > _SIMPLE)
        best, least = jax.tree.map(
            lambda a, b, test=is_better: jnp.where(test, a, b), (other, defect), (best, least)
        )
    return best


def _keeps_sign(problem: Problem, x: Array, values: Array) -> Bool[Array, ""]:
    """Whether g has one sign, which the running cost shares."""
    control = problem.control
    assert control is not None
    if has_layer(problem) or problem.events is not None:  # which may pay anything
        return jnp.array(False)
    sign = jnp.sign(values[0])
    costs = jax.vmap(control.cost, (None, 0, None))(problem.T / 2, x, control.box.centre)
    return jnp.all(sign * values > 0) & jnp.all(sign * costs >= 0)


def _defect(transform: Transform, x: Array, values: Array, gradients: Array) -> Scalar:
    """What the trapezoid rule misses between neighbouring points. For a quadratic that is zero."""
    heights, slopes = transform.sample(x, values, finite(gradients), 0 * values)
    s = transform.coordinates(x)[0]
    rises = jnp.diff(heights)
    guesses = jnp.sum(jnp.diff(s, axis=0) * (slopes[1:] + slopes[:-1]), axis=1) / 2
    return size(finite(rises - guesses)) * inverse(size(finite(rises)))
