"""What the policy loses where H has a better valley than the one that its search found.

That search runs at every particle and step, and must be cheap. A far wider one, at a few states,
measures how much lower H can go. The integral of that over time is the loss, to first order.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ...core.noise import Stream, normals
from ...equation.control.hamiltonian import Hamiltonian
from ...equation.control.optimum import descend, scattered
from ...runtime import flow
from ...runtime.arrays import xp
from ...runtime.kernels import Kernel
from ..model.lookup import Arriving
from ..model.slice import Model
from ..plan.pilot import SEED
from ..scaling import finite, inverse
from ..sweep.resize import with_room
from .policy import choose, hamiltonian

_TIMES, _STATES, _STARTS = 4, 16, 32
_SAFETY = 2.0  # a policy that took the gain would also go where there is more of it
_ROUNDING = 64


def missed_gain(model: Model) -> Scalar | None:
    """None if H cannot have several valleys."""
    problem, never = model.basis.problem, xp.array(False)
    if problem.control is None or problem.control.form.is_quadratic:
        return None

    def rate(_: None, number: Array) -> tuple[None, Scalar]:
        t = problem.T * (number.astype(problem.T.dtype) + 0.5) / _TIMES
        row = xp.minimum(xp.argmin(xp.abs(model.times - t)), len(model.times) - 2)
        is_event = None if problem.events is None else never
        u = Arriving(problem, model.basis, with_room(model.slice(row)), never, is_event)
        return None, _mean_gain(u, number)

    rates = flow.scan(rate, None, xp.arange(_TIMES, dtype=np.int32))[1]
    return _SAFETY * problem.T * xp.mean(rates)


@Kernel
def _mean_gain(u: Arriving, number: Array) -> Scalar:
    """Over states like the particles of one slice. Each also tries what the others have found."""
    control, (t, scaling, _), leash = u.problem.control, u.fitted.frame, u.fitted.leash
    assert control is not None
    box, paths = control.box, jnp.arange(_STATES * _STARTS, dtype=jnp.int32)
    offsets = normals(SEED, Stream.START, paths[:_STATES], number, u.problem.d, t.dtype)
    states = jax.vmap(u.basis.chart.point)(scaling.centre + offsets * inverse(scaling.gain))
    draws = normals(SEED, Stream.CONTROLS, paths, number, len(box.low), t.dtype)
    starts = scattered(box, jax.lax.erf(draws / 2**0.5)).reshape(_STATES, _STARTS, -1)

    def at(x: Array) -> Hamiltonian:
        return (
            Hamiltonian(control, t, x, u.at(x).gradient) if leash is None else hamiltonian(u, t, x)
        )

    def valleys(x: Array, starts: Array) -> Array:
        H = at(x)
        return jax.vmap(lambda a: descend(H.__call__, box, a, H(a)).a)(starts)

    def gain(x: Array, tried: Float[Array, "n k"]) -> Scalar:
        H = at(x)
        a, is_found, is_lost = (*H.best(), False) if leash is None else choose(H, leash)[:3]
        own, least = H(a), jnp.nanmin(jax.vmap(H.__call__)(tried))
        rounding = (
            _ROUNDING * jnp.finfo(t.dtype).eps * (jnp.abs(own) + jnp.abs(control.cost(t, x, a)))
        )
        counts = is_found & ~jnp.asarray(is_lost)
        counts &= True if u.problem.boundary is None else u.problem.boundary.holds(x)
        return jnp.where(counts, jnp.maximum(finite(own - least - rounding), 0), 0.0)

    tried = jax.vmap(valleys)(states, starts).reshape(len(paths), -1)
    return jnp.mean(jax.vmap(gain, (0, None))(states, tried))
