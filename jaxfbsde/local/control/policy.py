"""The policy: the control that is best if u is the model.

If σ reads the control, that takes the model's Hessian. Along each ridge it is blurred over about a
step, so it says what a step would gain on average, and a kink or a wiggle does not decide it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ...equation.control.hamiltonian import Hamiltonian
from ...equation.control.optimum import Box, Vector
from ...equation.dynamics import State
from ...runtime.arrays import xp
from ...runtime.kernels import each
from ..model.features import Basis
from ..model.lookup import Arriving
from ..model.slice import Leash, Slice
from ..scaling import finite
from ..sweep.resize import with_room

_TAIL = 0.02  # of the particles, whose controls on either side do not set the leash
_SLACK = 2.0  # times the scale of a control


class Choice(NamedTuple):
    """A control, and how it was found."""

    a: Vector
    is_found: Bool[Array, ""]  # the search converged
    is_lost: Bool[Array, ""]  # or ended on the leash
    stake: Scalar  # what it gains over the typical control, in unit time


def hamiltonian(u: Arriving, t: Scalar, x: State) -> Hamiltonian:
    """That of the model. At T its ridges stand in for g, whose kinks have no Hessian."""
    control, (u, x) = u.problem.control, lax.stop_gradient((u, x))
    assert control is not None and u.fitted.leash is not None
    anywhere = jnp.array([-jnp.inf, jnp.inf], x.dtype)
    fitted = u.fitted._replace(is_terminal=0 * u.fitted.is_terminal, y_range=anywhere)
    u = u._replace(basis=dataclasses.replace(u.basis, blur=u.fitted.leash.blur), fitted=fitted)
    derivative = jax.jacfwd if u.is_event is None else jax.jacrev
    hessian, gradient = derivative(lambda x: (u.at(x).gradient,) * 2, has_aux=True)(x)
    return Hamiltonian(control, t, x, finite(gradient), finite(hessian))


def choose(H: Hamiltonian, leash: Leash) -> Choice:
    """The best control on the leash.

    Outside its cloud the model may curve the wrong way, and offer a gain without limit. The
    typical control is taken there.
    """
    bounds = H.control.box
    box = Box(leash.low, leash.high, leash.centre, bounds.scale)
    a, is_found = H.best(box)
    is_taut = jnp.any(((a <= box.low) & (a > bounds.low)) | ((a >= box.high) & (a < bounds.high)))
    points = jnp.stack([box.centre, (box.centre + a) / 2, a])
    near, middle, far = lax.stop_gradient(jax.vmap(H.__call__)(points))
    is_bowl = near + far - 2 * middle > (near - far) / 100
    a = jnp.where(is_taut & ~is_bowl, box.centre, a)
    return Choice(a, is_found, is_taut | ~is_found, finite(jnp.abs(near - far)))


def choice_at(u: Arriving, t: Scalar, x: State) -> Choice:
    """The policy of one slice."""
    assert u.fitted.leash is not None
    return choose(hamiltonian(u, t, x), u.fitted.leash)


def choices_of(basis: Basis, fitted: Slice, t: Scalar, x: Float[Array, "M d"]) -> Choice:
    """The same at rows of points that are past any date."""
    never, problem = xp.array(False), basis.problem
    u = Arriving(
        problem, basis, with_room(fitted), never, None if problem.events is None else never
    )
    return each(choice_at, (u, t), x)


def leash_for(bounds: Box, choices: Choice, is_typical: Bool[Array, " M"]) -> Leash:
    """Wide of what the particles chose, so that a true optimum seldom lies beyond it."""
    ordered: Float[Array, "M k"] = xp.sort(choices.a, axis=0)
    tail = int(_TAIL * len(ordered))
    low, centre, high = ordered[tail], ordered[len(ordered) // 2], ordered[-1 - tail]
    room = high - low + xp.abs(centre) / 2 + _SLACK * bounds.scale
    low, high = xp.maximum(low - room, bounds.low), xp.minimum(high + room, bounds.high)
    lost = xp.mean(choices.is_lost.astype(low.dtype), where=is_typical)
    return Leash(low, high, centre, lost, xp.mean(choices.stake, where=is_typical), 0 * lost)
