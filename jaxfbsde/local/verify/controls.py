"""Taking off a sample whatever its control variates can explain.

Z·ΔW and the curvature control are right for an exact model and a short step. A poor model, a stiff
drift or a difference between grids wants other amounts of them, which a regression finds. Each half
of the paths takes the amounts that the other half found, so no bias comes in.
"""

from jaxtyping import Array, Bool, Float

from ...runtime.arrays import xp
from ..scaling import finite, inverse
from ..sweep.dense import spectrum

_RIDGE = 1e-3
_CHANCE = 8.0  # times what a regression on noise would explain: any less is not believed


def controlled(
    samples: Float[Array, "k batches B"],
    controls: Float[Array, "c batches B"],
    used: Bool[Array, "batches B"],
) -> Float[Array, "k batches B"]:
    """The samples, less multiples of the controls. Those must have mean zero."""
    is_even = (xp.arange(used.shape[1]) % 2 == 0)[None]  # a batch has an even number of lanes
    controls = xp.where(used[None], controls, 0.0)
    controls = xp.where(xp.all(xp.isfinite(controls), (1, 2), keepdims=True), controls, 0.0)
    controls *= inverse(xp.max(xp.abs(controls), (1, 2), keepdims=True))
    even, odd = (_explained(finite(samples), controls, used & half) for half in (~is_even, is_even))
    return samples - finite(xp.where(is_even[None], even, odd))


def _explained(samples: Array, controls: Array, used: Array) -> Float[Array, "k batches B"]:
    """At all the paths, by a regression on the used ones."""

    def standardised(rows: Array) -> tuple[Array, Array]:
        rows = xp.where(
            used[None], rows - xp.mean(rows, (1, 2), keepdims=True, where=used[None]), 0.0
        )
        largest = xp.max(xp.abs(rows), (1, 2), keepdims=True)
        length = largest * xp.sqrt(xp.sum((rows * inverse(largest)) ** 2, (1, 2), keepdims=True))
        return rows * inverse(length), length

    (y, y_length), (x, x_length) = standardised(samples), standardised(controls)
    variances, axes = spectrum(xp.einsum("cnb,enb->ce", x, x))
    overlaps = xp.einsum("knb,cnb->kc", y, x)
    amounts = (overlaps @ axes / (variances + _RIDGE)[None]) @ axes.T
    # Under heavy tails a few paths explain much by chance.
    chance = _CHANCE * xp.einsum("knb,cnb->k", y**2, x**2)
    share = xp.sum(amounts * overlaps, axis=1)
    amounts *= xp.maximum(1 - (xp.minimum(chance, 0.5) * inverse(share)) ** 2, 0)[:, None]
    return y_length * xp.einsum("kc,cnb->knb", amounts, controls * inverse(x_length))
