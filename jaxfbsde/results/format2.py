"""The typical control in a file of format 2, which is the middle of the bounds."""

import jax.numpy as jnp

from ..equation.control.hamiltonian import Control
from ..equation.control.optimum import Box
from ..equation.problem import Problem


def middle_box(problem: Problem, control: Control) -> Box:
    """As `centred_box`."""
    low, high = control.box[:2]
    side = jnp.where(jnp.isfinite(low), low, high)
    room = jnp.where(jnp.isfinite(side) & (side != 0), jnp.abs(side), 1.0) / 2
    scale = jnp.where(jnp.isfinite(high - low), (high - low) / 2, room)
    centre = jnp.where(jnp.isfinite(low), low + scale, high - scale)
    centre, scale = jnp.where((low < 0) & (high > 0), 0.0, centre), jnp.where(scale > 0, scale, 0.5)
    if control.form.moves_noise:
        scale = jnp.where(centre == 0, jnp.minimum(scale, 1), scale)
    return Box(low, high, centre, scale)
