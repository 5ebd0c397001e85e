"""Improving the ridges by damped Gauss–Newton steps, each a ridge regression on their Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, Scalar

from ..core.regression import ridge_regression
from ..model.profiles import RIDGE_TERMS, orthonormal_profiles
from ..model.slice import Ridges
from ..runtime.loops import select
from ..scaling import finite
from .jacobian import jacobian_at
from .loss import Data, Emphasis, Loss, Rows, Seen
from .preconditioner import precondition

_MOST_STEPS = 30
_ITERATIONS = 5  # of CG in each step
_SHORTEST = 1 / 8  # of a step
# The share by which a step should lower the held-out loss. A new shape is worth more steps, since
# all earlier slices start from the directions that it finds.
_LEAST_GAIN, _LEAST_GAIN_IF_NEW = 0.1, 0.02


class Candidate(NamedTuple):
    """Some ridges, and how well they do."""

    ridges: Ridges
    residual: Rows
    projected: Rows  # the residual as the loss sees it
    losses: Float[Array, "2"]  # in training, and held out
    explained: Float[Array, " K"]  # the mean squared gradient of each ridge, beyond a quadratic's


def assess(data: Data, loss: Loss, ridges: Ridges, seen: Seen) -> Candidate:
    """`seen` holds the ridges at the particles."""
    projected = loss.rows(residual := data.residual(seen))
    explained = jnp.sum(ridges.weights[:, :-1] ** 2, axis=1) * loss.turning(ridges, seen)
    return Candidate(ridges, residual, projected, loss.means(projected), explained)


def improve(
    data: Data, loss: Loss, start: Candidate, reseed: Callable, goal: Scalar, emphasis: Emphasis
) -> tuple[Candidate, Int[Array, ""]]:
    """The best ridges found, and the number of steps. Each step begins by reseeding."""
    least_gain, patience = select(emphasis.is_new, (_LEAST_GAIN_IF_NEW, 2), (_LEAST_GAIN, 1))

    def step(state: tuple) -> tuple:
        best, count, failures = state
        ridges = reseed(best)
        change = _direction(data, loss, ridges, best.losses[0])

        def shorter(search: tuple) -> tuple:
            length = search[0] / 2
            trial = jax.tree.map(lambda a, b: a + length * b, ridges, change)
            return length, assess(data, loss, trial, data.see(trial))

        def worse(search: tuple) -> Array:
            return ~(jnp.sum(search[1].losses) < jnp.sum(best.losses))

        search = jnp.full_like(goal, 2), best
        search = lax.while_loop(lambda s: worse(s) & (s[0] > _SHORTEST), shorter, search)
        found = lax.cond(worse(search), lambda: best, lambda: search[1])
        gained = found.losses[1] < (1 - least_gain) * best.losses[1]
        return found, count + 1, jnp.where(gained, 0, failures + 1)

    def unfinished(state: tuple) -> Array:
        best, count, failures = state
        return (best.losses[0] > goal) & (failures < patience) & (count < _MOST_STEPS)

    return lax.while_loop(unfinished, step, (start, jnp.int32(0), jnp.int32(0)))[:2]


def _direction(data: Data, loss: Loss, ridges: Ridges, level: Scalar) -> Ridges:
    """The Gauss–Newton step, from a loss at this level."""
    jacobian = jacobian_at(data, ridges)
    inverses, damping, prior = precondition(data, loss, jacobian, level)
    penalty, unflat = ravel_pytree(damping)
    change, _ = ridge_regression(
        lambda change: loss.rows(jacobian(unflat(change))),
        loss.rows(data.residual(jacobian.seen)),
        loss.cloud.weights,
        penalty,
        prior=ravel_pytree(prior)[0],
        preconditioner=lambda right: ravel_pytree(inverses(unflat(right)))[0],
        max_iterations=_ITERATIONS,
    )
    found, basis = unflat(finite(change)), orthonormal_profiles(RIDGE_TERMS).astype(level.dtype)
    empty = jnp.all(ridges.weights == 0, axis=1)
    return found._replace(profiles=jnp.where(empty, 0.0, basis.T @ found.profiles))
