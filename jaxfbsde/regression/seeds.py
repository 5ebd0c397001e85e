"""Where ridges begin, and begin again when they explain nothing.

They come in three kinds, in this order. Each feature has one to itself. Each of the first few after
g has another, which may mix in the other inputs. The rest are plane: they see only x.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.regression import llr_gradient
from ..model.profiles import WIDE
from ..model.slice import Ridges
from ..scaling import finite, inverse, unit
from .gauss_newton import Candidate

_MIXED = 8
_NARROW = 2.0  # the standard deviation of an argument whose profile resolves a kink
_IDLE = 0.2  # of an equal share of the loss: a ridge that explains less begins again
# The share of the plane ridges that may begin at once. More would crowd on the largest residual.
_QUOTA = 0.25


def feature_ridges(p: int) -> int:
    """The number of ridges that belong to p features."""
    return p + min(p - 1, _MIXED)


def free_weights(K: int, d: int, names: list[str]) -> np.ndarray:
    """Which weights of each ridge a fit may move."""
    p = len(names)
    free = np.ones((K, d + p + 1), bool)
    free[:p, :-1] = np.eye(p, d + p, d, dtype=bool)
    free[1:, d] = False  # another ridge that mixed in g would only compete with the warp
    free[feature_ridges(p) :, d:-1] = False
    if "payoff" in names and "switch" in names:
        # A narrow ridge that strays from the kink leaves wiggles, which the upper bound collects.
        free[p + names.index("switch") - 1, :-1] = False
    return free


def local_slopes(s: Float[Array, "M d"], values: Float[Array, " M"], count: int) -> Array:
    """Directions from values alone: the slope over the whole cloud, and those on its flanks."""
    d = s.shape[1]
    flanks = np.random.RandomState(0).standard_normal((count, d)) / d**0.5
    flanks[0] = 0
    weights = jnp.exp(jnp.clip(flanks.astype(s.dtype) @ s.T, -3, 3))

    def slope(weights: Array) -> Array:
        return llr_gradient(s, finite(values), weights, 1e-2, max_iterations=4)[0]

    return WIDE * unit(finite(jax.vmap(slope)(weights)))


def idle_ridges(best: Candidate) -> Bool[Array, " K"]:
    """Those that are empty, or that were tried and explain next to nothing."""
    weights, profiles, _ = best.ridges
    faint = best.explained < _IDLE * best.losses[0] / len(weights)
    return jnp.all(weights[:, :-1] == 0, axis=1) | (faint & jnp.any(profiles != 0, axis=0))


def reseeded(
    names: list[str], best: Candidate, inputs: Float[Array, "d+p+1 M"], weights: Float[Array, " M"]
) -> Ridges:
    """Idle ridges begin again, each at its anchor: the worst particle in its share of the cloud.

    A plane ridge takes the direction of the residual gradient there. Once there are two wide ones
    for each dimension, the others are narrow and centred on their anchors, to catch kinks.
    """
    ridges, idle, p, dtype = best.ridges, idle_ridges(best), len(names), inputs.dtype
    d, first, k = len(inputs) - p - 1, feature_ridges(p), np.arange(len(idle))
    queue = np.tri(len(k), dtype=dtype) @ (idle & (k >= first)).astype(dtype)
    feature = np.where(k < p, k, k - p + 1) % p
    mixed = np.where((p <= k) & (k < first), np.array(names)[feature], "")
    # A second ridge on a payoff would keep its kink, which the value of not stopping lacks.
    chosen = (idle & (mixed != "payoff") & (queue <= _QUOTA * (len(k) - first) + 1))[:, None]

    anchors = _anchors(weights * best.projected.squares(), len(k), len(k) - first)
    own = (np.arange(d + p) == d + feature[:, None]).astype(dtype)
    plane = jnp.pad(anchors @ best.projected.gradients.T, ((0, 0), (0, p)))
    directions = jnp.where((k < first)[:, None], own, unit(plane))
    narrow = (mixed == "switch") | (k >= first + 2 * d)
    arguments = directions @ inputs[:-1]
    widths = np.where(narrow, _NARROW, WIDE).astype(dtype)
    zoom = widths * inverse(jnp.sqrt(jnp.mean(arguments**2, axis=1)))
    centres = jnp.where(narrow, -jnp.sum(anchors * arguments, axis=1), 0.0)
    return ridges._replace(
        weights=jnp.where(
            chosen, zoom[:, None] * jnp.column_stack([directions, centres]), ridges.weights
        ),
        profiles=jnp.where(chosen.T, 0.0, ridges.profiles),
    )


def _anchors(badness: Float[Array, " M"], K: int, shares: int) -> Float[Array, "K M"]:
    """Each row marks one particle. A product with it spares the devices a gather."""
    shares = max(min(shares, len(badness) // 8), 1)
    particles = jnp.arange(len(badness), dtype=jnp.int32)
    mine = particles % shares == np.arange(K, dtype=np.int32)[:, None] % shares
    worst = jnp.argmax(jnp.where(mine, badness, -1.0), axis=1).astype(jnp.int32)
    return (particles == worst[:, None]).astype(badness.dtype)
