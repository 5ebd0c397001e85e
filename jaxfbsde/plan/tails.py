"""Whether the paths or the payoff have heavy tails, or the payoff is rare."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Scalar

from ..dynamics.diffusion import State
from ..model.transform import squashed, stretched
from ..runtime.loops import select
from ..scaling import inverse, size, standardise

# If more than one coordinate in three has the first kurtosis, all that have the second are
# transformed.
_RARELY, _HEAVY, _SKEWED = 3, 9.0, 5.0
_LOPSIDED = 0.1  # (E|g|)²/E g², under which few paths carry the payoff
_FEWEST_HITS = 8
WIDENINGS = np.array([1, 1.5, 2, 3, 4])  # of the noise, in the search for a rare payoff
_CAUTION = 0.3  # a guess of a rare payoff's mean does less harm if it is too low


def coordinate_gains(x: Float[Array, "paths d"]) -> tuple[State, Float[Array, " d"]]:
    """The centre of the cloud's bulk, and 1/its width in each coordinate that has heavy tails."""
    scaling = standardise(x)
    kurtosis = jnp.mean(scaling(x) ** 4, axis=0)
    is_common = _RARELY * jnp.sum(kurtosis > _HEAVY) > jnp.sum(scaling.gain > 0)
    heavy = is_common & (kurtosis > _SKEWED)

    def refined(_: int, bulk: tuple[State, Array]) -> tuple[State, Array]:
        centre, gains = bulk
        offsets = squashed(x - centre[None], gains[None])[0]
        middle = jnp.mean(offsets, axis=0)
        return centre + stretched(middle, gains)[0], inverse(1.5 * size(offsets - middle[None], 0))

    centre, gains = lax.fori_loop(0, 8, refined, (scaling.centre, scaling.gain))
    return jnp.where(heavy, centre, 0.0), jnp.where(heavy, gains, 0.0)


class Payoff(NamedTuple):
    """What the pilot makes of the size of g."""

    mean: Scalar  # of |g|, to within an order of magnitude
    is_lopsided: Bool[Array, ""]
    chance: Scalar  # that g is not zero
    widening: Scalar  # of the noise, under which some paths are paid


def is_rare(values: Float[Array, " paths"]) -> Bool[Array, ""]:
    """Whether too few paths are paid to say what g is worth."""
    return jnp.sum(values != 0) < _FEWEST_HITS


def payoff_size(paid: Float[Array, " paths"], widening: Scalar) -> Payoff:
    """From |g| on paths with so much more noise. A rare g is taken to pay beyond some plane."""
    share, mean = jnp.mean((paid != 0).astype(paid.dtype)), jnp.mean(paid)
    chance = ndtr(widening * ndtri(jnp.minimum(share, 0.3)))
    guess = _CAUTION * chance * mean * inverse(share) / widening**2
    lopsided = inverse(jnp.mean((paid * inverse(mean)) ** 2)) < _LOPSIDED
    mean, chance = select(widening > 1, (guess, chance), (mean, share))
    return Payoff(mean, lopsided | (widening > 1), chance, widening)
