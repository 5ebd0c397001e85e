"""Whether the model is built on g itself, or on ridges that have learnt its shape.

Ridges follow a shape that changes, and g as a feature would compete with them. But what they miss
of g stays in every slice, and grows outside the cloud. So the model starts from g if they fail to
learn it at T. So does the next sweep, if u keeps that shape more closely than they have learnt it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from ..dynamics.diffusion import State
from ..equation.system import payoffs
from ..model.features import Basis
from ..model.profiles import WIDE
from ..model.slice import Ridges, Slice
from ..runtime.forms import by_form
from ..runtime.refusal import UNTRANSFORMABLE
from ..scaling import Scaling, inverse
from ..tracing.analysis import reads
from .gauss_newton import Candidate
from .loss import Loss, Rows
from .preconditioner import LARGE_CLOUD
from .trend import Cloud, Vectors

# If the ridges leave more of g than this share of what a quadratic does, they have not learnt it.
# They may leave more if g is made of kinks or has a hinge, which no warp can smooth.
_GOOD_START, _FAIR_START = 0.03, 0.5
_NEGLIGIBLE = 1e-6  # of g's mean square: ridges that miss less are not worth another sweep


class Misfit(NamedTuple):
    """What each start gets wrong, as a share of the targets' mean square."""

    of_ridges: Scalar  # g itself, at T
    of_g: Scalar  # the change in u's shape, before T

    def favours_g(self) -> Bool[Array, ""]:
        """Whether another sweep should start from it."""
        return self.of_ridges > self.of_g + _NEGLIGIBLE


@by_form
def is_curved(basis: Basis) -> bool:
    """Whether JAX finds curvature in g. It sees none if g is piecewise linear, or calls back."""
    problem = basis.problem

    def bend(along: State) -> State:
        return jax.vjp(jax.grad(lambda x: jnp.sum(payoffs(problem, x))), problem.x0)[1](along)[0]

    try:
        return reads(bend, problem.x0)[0]
    except UNTRANSFORMABLE:
        return False


def has_learnt(loss: Loss, g: Rows, best: Candidate, is_kinked: Array, floor: Scalar) -> Array:
    """Whether the ridges fit g well enough to do without it."""
    excess = best.losses - jnp.where(is_kinked, _FAIR_START, _GOOD_START) * loss.means(loss.rows(g))
    # A small loss in training shows that the shapes suit g. Later slices see new particles, which
    # mend the overfitting.
    is_trusted = ~is_kinked & (len(g.values) >= LARGE_CLOUD)
    return jnp.where(is_trusted, jnp.mean(excess), excess[1]) <= floor


def can_compare(basis: Basis, particles: int) -> bool:
    """Whether a `Misfit` is worth measuring. u smooths a kink, and a small cloud proves little."""
    return is_curved(basis) and particles >= LARGE_CLOUD


def change_of_shape(cloud: Cloud, of_u: Vectors, of_g: Vectors) -> Scalar:
    """The mean square of what a multiple of g and a plane leave of u's gradient."""
    of_u, of_g = (rows - cloud.mean(rows)[:, None] for rows in (of_u, of_g))
    multiple = jnp.sum(cloud.mean(of_u * of_g)) * inverse(jnp.sum(cloud.mean(of_g**2)))
    return jnp.sum(cloud.mean((of_u - multiple * of_g) ** 2))


def started_from_g(fitted: Slice, g_gain: Scalar) -> Slice:
    """The slice that is g itself. The other ridges keep only their directions."""
    (weights, profiles, warp), (centres, gains) = fitted.ridges, fitted.scaling
    weights = weights.at[0, warp.shape[1]].set(WIDE)
    profiles = jnp.zeros_like(profiles).at[0, 0].set(inverse(WIDE * g_gain))
    arguments = fitted.argument_scaling
    return fitted._replace(
        scaling=Scaling(centres, gains.at[0].set(g_gain)),
        ridges=Ridges(weights, profiles, warp),
        argument_scaling=arguments._replace(gain=arguments.gain.at[0].set(1 / WIDE)),
        trend=jax.tree.map(jnp.zeros_like, fitted.trend),
    )
