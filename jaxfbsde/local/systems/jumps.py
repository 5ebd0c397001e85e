"""Jumps with a `term`, which couples the components of a system.

It is the recursion of `equation/jumps.py`, in which Φ′ is now a matrix. So a path jumps at the
plain rate, and Φ′ goes into its weight.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ...core.status import Status
from ...equation.dynamics import State, finite_derivatives
from ...equation.jumps import Tries
from ...equation.keys import Words
from ...equation.problem import Problem
from ...equation.system import component, component_numbers
from ...equation.toll import Toll, free
from ...equation.traits import jump_sources
from ...equation.walls import landed_within
from ...runtime.loops import repeat
from ..model.lookup import Arriving
from ..model.slice import Slice
from ..mover import Mover
from ..scaling import finite, inverse
from .components import component_basis
from .coupling import Matrix, Values, identity


class Lookups(NamedTuple):
    """The `Lookup` or the `Arriving` of all the components, whose slices are stacked."""

    stacked: Any

    def __call__(self, x: State) -> Values:
        u = self.stacked

        def one(number: Array, fitted: Slice) -> Scalar:
            basis = component_basis(u.basis, number)
            own = u._replace(problem=basis.problem) if isinstance(u, Arriving) else u
            return own._replace(basis=basis, fitted=fitted)(x)

        return jax.vmap(one)(component_numbers(u.basis.problem), u.fitted)


class Jumped(NamedTuple):
    """Where the tries leave a path. u before = gain + weight·(u after)."""

    x: State
    gain: Values
    weight: Matrix
    fault: Scalar


class _Given(NamedTuple):
    problem: Problem
    tries: Tries
    model: Lookups


def valued(problem: Problem, t: Scalar, x: State, rises: Values) -> Values:
    """Φ(U)."""
    assert problem.system is not None and problem.system.term is not None
    return rises + problem.system.term(t, x, rises).astype(x.dtype)


def landed(problem: Problem, t: Scalar, x: State, drawn: State) -> tuple[State, Toll]:
    """What the walls make of a landing. The gain has an entry for each component."""

    def one(number: Array) -> tuple[State, Toll]:
        return landed_within(component(problem, number).boundary, t, x, drawn)

    each = jax.vmap(one)(component_numbers(problem))
    landing, toll = jax.tree.map(lambda rows: rows[0], each)
    return landing, toll._replace(gain=each[1].gain)


def jumped(mover: Mover, model: Lookups, x: State, *step: Any) -> Jumped:
    """The user's own jumps, over the step that `Mover.tries_of` takes."""
    problem, y = mover.problem, model(x)
    assert problem is not None
    tries = mover.tries_of(len(jump_sources(problem)) - 1, *step)
    start = Jumped(x, y, identity(y), free(x).fault), y
    found, end = repeat(_try, tries.number, _Given(problem, tries, model), start)
    return found._replace(gain=found.gain - found.weight @ end)


def _try(given: _Given, i: Array, now: tuple[Jumped, Values]) -> tuple[Jumped, Values]:
    (problem, tries, model), (before, y) = given, now
    x, length = before.x, tries.dt / tries.number.astype(y.dtype)
    t, (uniform, keys) = tries.t + (i.astype(x.dtype) + 0.5) * length, tries.draw(i)

    def offer(words: Words) -> tuple:
        assert problem.jumps is not None
        drawn, rate = problem.jumps.draw(words, t, x)
        is_sound = jnp.all(jnp.isfinite(drawn))
        landing, toll = landed(problem, t, x, jnp.where(is_sound, drawn, x))
        there, worth = model(landing), functools.partial(valued, problem, t, x)
        rises = finite_derivatives(toll.worth(there) - y)
        toll = toll.unless(rate >= 0, Status.INVALID_RATE)
        toll = toll.unless(is_sound | (rate == 0), Status.NONFINITE_PATHS)
        toll = toll.unless(length * rate < 1, Status.STEP_TOO_LONG)
        toll = toll.unless(jnp.all(jnp.isfinite(worth(rises))), Status.NONFINITE_F)
        share = length * rate / 2
        return (
            landing,
            there,
            share,
            share * worth(rises),
            share * finite(jax.jacrev(worth)(rises)),
            toll,
        )

    landings, values, shares, earned, tilts, tolls = jax.vmap(offer)(keys)
    chances = lax.stop_gradient(jnp.append(shares, 1 - jnp.sum(shares)))
    taken = jnp.sum(uniform >= jnp.cumsum(chances[:2]))  # 2 is to stay
    weights = jnp.concatenate(
        [tolls.odds[:, None, None] * tilts, (identity(y) - jnp.sum(tilts, 0))[None]]
    )
    after = Jumped(
        jnp.concatenate([landings, x[None]])[taken],
        before.gain + before.weight @ jnp.sum(earned, axis=0),
        before.weight @ weights[taken] * inverse(chances[taken]),
        jnp.where(before.fault > 0, before.fault, jnp.max(tolls.fault)),
    )
    return after, jnp.concatenate([values, y[None]])[taken]
