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

from ..dynamics.diffusion import State
from ..equation.control.hamiltonian import Hamiltonian
from ..equation.control.optimum import Box, Vector
from ..equation.traits import has_controlled_noise
from ..runtime.loops import row_of
from ..scaling import finite
from .slice import TrustRegion
from .value import Value

_TAIL = 0.02  # of the particles, whose controls on either side do not set the region
_SLACK = 2.0  # times the scale of a control


class Choice(NamedTuple):
    """A control, and how it was found."""

    a: Vector
    is_found: Bool[Array, ""]  # the search converged
    is_lost: Bool[Array, ""]  # or ended on the edge of the trust region
    stake: Scalar  # what it gains over the typical control, in unit time


def region_of(u: Value) -> TrustRegion:
    """Where its policy may look."""
    return row_of(u.fitted.region, 0)


def hamiltonian(u: Value, t: Scalar, x: State) -> Hamiltonian:
    """That of the model. At T its ridges stand in for g, whose kinks have no Hessian."""
    control, (u, x) = u.problem.control, lax.stop_gradient((u, x))
    assert control is not None
    if not control.form.moves_noise:
        return Hamiltonian(control, t, x, u.at(x).gradient[0])
    anywhere = jnp.array([[-jnp.inf, jnp.inf]], x.dtype)
    fitted = u.fitted._replace(is_terminal=0 * u.fitted.is_terminal, y_range=anywhere)
    u = u._replace(basis=dataclasses.replace(u.basis, blur=region_of(u).blur), fitted=fitted)
    derivative = jax.jacfwd if u.is_event is None or u.problem.events is None else jax.jacrev
    hessian, gradient = derivative(lambda x: (u.at(x).gradient[0],) * 2, has_aux=True)(x)
    return Hamiltonian(control, t, x, finite(gradient), finite(hessian))


def choose(H: Hamiltonian, region: TrustRegion) -> Choice:
    """The best control within the trust region.

    Outside its cloud the model may curve the wrong way, and offer a gain without limit. The
    typical control is taken there.
    """
    bounds = H.control.box
    box = Box(region.low, region.high, region.centre, bounds.scale)
    a, is_found = H.best(box)
    is_taut = jnp.any(((a <= box.low) & (a > bounds.low)) | ((a >= box.high) & (a < bounds.high)))
    points = jnp.stack([box.centre, (box.centre + a) / 2, a])
    near, middle, far = lax.stop_gradient(jax.vmap(H.__call__)(points))
    is_bowl = near + far - 2 * middle > (near - far) / 100
    a = jnp.where(is_taut & ~is_bowl, box.centre, a)
    return Choice(a, is_found, is_taut | ~is_found, finite(jnp.abs(near - far)))


def choice_at(u: Value, t: Scalar, x: State) -> Choice | None:
    """The policy of one slice; or None unless σ reads a control, which a path must then hold."""
    return choose(hamiltonian(u, t, x), region_of(u)) if has_controlled_noise(u.problem) else None


def region_for(bounds: Box, choices: Choice, is_typical: Bool[Array, " M"]) -> TrustRegion:
    """Wide of what the particles chose, so that a true optimum seldom lies beyond it."""
    ordered: Float[Array, "M k"] = jnp.sort(choices.a, axis=0)
    tail = int(_TAIL * len(ordered))
    low, centre, high = ordered[tail], ordered[len(ordered) // 2], ordered[-1 - tail]
    room = high - low + jnp.abs(centre) / 2 + _SLACK * bounds.scale
    low, high = jnp.maximum(low - room, bounds.low), jnp.minimum(high + room, bounds.high)
    lost = jnp.mean(choices.is_lost.astype(low.dtype), where=is_typical)
    return TrustRegion(low, high, centre, lost, jnp.mean(choices.stake, where=is_typical), 0 * lost)
