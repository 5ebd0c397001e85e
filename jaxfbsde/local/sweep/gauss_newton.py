"""Improving the ridges by damped Gauss–Newton steps, each a few iterations of CG."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float, Int, Scalar

from ...core.regression import conjugate_gradients
from ...runtime import flow
from ...runtime.arrays import xp
from ..model.profiles import RIDGE_TERMS, orthonormal_profiles
from ..model.slice import Ridges
from ..packing import pack
from ..scaling import finite
from .jacobian import jacobian_at
from .loss import Data, Loss, Seen
from .preconditioner import precondition
from .rows import Rows

_MOST_STEPS = 30
_SHORTEST = 1 / 8  # of a step


class Candidate(NamedTuple):
    """Some ridges, and how well they do."""

    ridges: Ridges
    residual: Rows
    projected: Rows  # the residual as the loss sees it
    losses: Float[Array, "2"]  # in training, and held out
    explained: Float[Array, " K"]  # the mean squared gradient of each ridge, beyond a quadratic's


class Goal(NamedTuple):
    """How hard to try, and when to stop."""

    loss: Scalar  # that is small enough
    least_gain: Scalar  # the share by which a step should lower the held-out loss
    patience: Int[Array, ""]  # how many steps in a row may fail to
    iterations: Int[Array, ""]  # of CG in each step


def assess(data: Data, loss: Loss, ridges: Ridges, seen: Seen) -> Candidate:
    """`seen` holds the ridges at the particles."""
    residual, weights = data.residual(seen), loss.cloud.weights
    projected = loss.rows(residual)
    lengths = xp.sum(ridges.weights[:, :-1] ** 2, axis=1)
    explained = lengths * (seen.nonlinear_slopes(ridges, loss) ** 2 @ weights)
    return Candidate(ridges, residual, projected, loss.means(projected), explained)


def improve(
    data: Data, loss: Loss, start: Candidate, reseed: Callable[[Candidate], Ridges], goal: Goal
) -> tuple[Candidate, Int[Array, ""]]:
    """The best ridges found, and the number of steps. Each step begins by reseeding."""

    def step(state: tuple) -> tuple:
        best, count, failures = state
        ridges = reseed(best)
        change = _direction(data, loss, ridges, best.losses[0], goal.iterations)

        def shorter(search: tuple) -> tuple:
            length = search[0] / 2
            trial = jax.tree.map(lambda a, b: a + length * b, ridges, change)
            return length, assess(data, loss, trial, data.see(trial))

        def worse(search: tuple) -> Array:
            return ~(xp.sum(search[1].losses) < xp.sum(best.losses))

        search = xp.full_like(goal.loss, 2), best
        search = flow.while_loop(lambda s: worse(s) & (s[0] > _SHORTEST), shorter, search)
        found = flow.cond(worse(search), lambda: best, lambda: search[1])
        gained = found.losses[1] < (1 - goal.least_gain) * best.losses[1]
        return found, count + 1, xp.where(gained, 0, failures + 1)

    def unfinished(state: tuple) -> Array:
        best, count, failures = state
        return (best.losses[0] > goal.loss) & (failures < goal.patience) & (count < _MOST_STEPS)

    return flow.while_loop(unfinished, step, (start, xp.int32(0), xp.int32(0)))[:2]


def _direction(data: Data, loss: Loss, ridges: Ridges, level: Scalar, iterations: Array) -> Ridges:
    """The Gauss–Newton step. Inside, a change of the profiles is in the orthonormal basis."""
    jacobian, weights = jacobian_at(data, ridges), loss.cloud.weights
    inverses, dampings, pull = precondition(data, loss, jacobian, level)
    damping = pack(dampings)
    pull = pack(jax.tree.map(xp.zeros_like, ridges)._replace(profiles=pull)).data

    def pulled_back(residual: Rows) -> Array:
        values, gradients = loss.rows(residual)
        weighted = loss.transposed(Rows(values * weights, gradients * weights))
        return finite(pack(jacobian.transposed(weighted)).data)

    change = conjugate_gradients(
        lambda v: pulled_back(jacobian(damping.holding(v).unpack())) + damping.data * v,
        pulled_back(data.residual(jacobian.seen)) - pull,
        lambda v: pack(inverses(damping.holding(v).unpack())).data,
        iterations,
    )
    found, basis = damping.holding(change).unpack(), orthonormal_profiles(RIDGE_TERMS)
    empty = xp.all(ridges.weights == 0, axis=1, keepdims=True)
    return found._replace(profiles=xp.where(empty, 0.0, found.profiles @ basis.astype(level.dtype)))
