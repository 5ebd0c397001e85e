"""What the policy loses where H has a better valley than the one that its search found.

That search runs at every particle and step, and must be cheap. A far wider one, at a few states,
measures how much lower H can go. The integral of that over time is the loss, to first order.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from ..equation.control.optimum import descend, scattered
from ..model.policy import choose, hamiltonian, region_of
from ..model.slice import Model
from ..model.value import Value
from ..noise import SEED, Stream, normals
from ..runtime.loops import row_of
from ..scaling import finite, inverse

_TIMES, _STATES, _STARTS = 4, 16, 32
_SAFETY = 2.0  # a policy that took the gain would also go where there is more of it
_ROUNDING = 64


def missed_gain(model: Model) -> Scalar | None:
    """None if H cannot have several valleys."""
    problem, never = model.basis.problem, jnp.array(False)
    if problem.control is None or problem.control.form.is_quadratic:
        return None

    def rate(number: Array) -> Scalar:
        t = problem.T * (number.astype(problem.T.dtype) + 0.5) / _TIMES
        row = jnp.argmin(jnp.where(model.times < problem.T, jnp.abs(model.times - t), jnp.inf))
        return _mean_gain(Value(problem, model.basis, model.slice(row), never, never), number)

    return _SAFETY * problem.T * jnp.mean(lax.map(rate, jnp.arange(_TIMES, dtype=np.int32)))


def _mean_gain(u: Value, number: Array) -> Scalar:
    """Over states like the particles of one slice. Each also tries what the others have found."""
    control, (t, scaling, _), region = u.problem.control, row_of(u.fitted.frame, 0), region_of(u)
    assert control is not None
    box, paths = control.box, jnp.arange(_STATES * _STARTS, dtype=jnp.int32)
    offsets = normals(SEED, Stream.START, paths[:_STATES], number, u.problem.d, t.dtype)
    states = jax.vmap(u.basis.transform.point)(scaling.centre + offsets * inverse(scaling.gain))
    draws = normals(SEED, Stream.CONTROLS, paths, number, len(box.low), t.dtype)
    starts = scattered(box, jax.lax.erf(draws / 2**0.5)).reshape(_STATES, _STARTS, -1)

    def valleys(x: Array, starts: Array) -> Array:
        H = hamiltonian(u, t, x)
        return jax.vmap(lambda a: descend(H.__call__, box, a, H(a)).a)(starts)

    def gain(x: Array, tried: Float[Array, "n k"]) -> Scalar:
        H = hamiltonian(u, t, x)
        a, is_found, is_lost = (*H.best(), False) if region is None else choose(H, region)[:3]
        own, least = H(a), jnp.nanmin(jax.vmap(H.__call__)(tried))
        rounding = (
            _ROUNDING * jnp.finfo(t.dtype).eps * (jnp.abs(own) + jnp.abs(control.cost(t, x, a)))
        )
        counts = is_found & ~jnp.asarray(is_lost)
        counts &= True if u.problem.boundary is None else u.problem.boundary.holds(x)
        return jnp.where(counts, jnp.maximum(finite(own - least - rounding), 0), 0.0)

    tried = jax.vmap(valleys)(states, starts).reshape(len(paths), -1)
    return jnp.mean(jax.vmap(gain, (0, None))(states, tried))
