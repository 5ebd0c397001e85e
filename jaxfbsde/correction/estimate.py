"""From the fresh pass's tallies to an answer and a 95% error bar in three parts."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from ..equation.problem import Problem
from ..equation.system import components
from ..equation.traits import has_controlled_noise
from ..runtime.loops import select
from ..scaling import finite, inverse, size
from ..status import first_failure

_NORMAL_95 = 1.96
# The next term leaves a third of `time_error` after a first order, and a seventh after a second.
_TIME_SAFETY, _SECOND_ORDER_SAFETY = 0.6, 0.22
# If halving Δt divides the error by r: the r − 1 of √Δt, and the least that the grids may show.
_ROUGH, _LEAST_SMOOTH, _LEAST_ROUGH = math.sqrt(2) - 1, 0.3, 0.05
_STALLED = 0.3  # an r − 1 under this is itself still falling
_ORDER_SAFETY = 1.4
_BIAS_SAFETY = 1.5  # for terms beyond the second order, and for the probes' heavy tails
_LEFT = 1 / 3  # of a bias that is taken off the answer, this share stays in the bar
_CHANCE = 1.5  # times the 95% half-width of a difference, so about three standard errors
_SLIGHT = 1e-3  # of the answer: terms of two orders may cancel in so small a change
_ROUNDING = 8  # rounding errors, under which no answer claims to be


class Moments(NamedTuple):
    """A sample's size, mean, standard deviation and kurtosis."""

    n: Scalar
    mean: Scalar
    deviation: Scalar
    kurtosis: Scalar

    @property
    def stderr(self) -> Scalar:
        """The standard error of the mean."""
        return self.deviation * lax.rsqrt(jnp.maximum(self.n - 1, 1))

    @property
    def half_width(self) -> Scalar:
        """A 95% half-width for the mean, wider when a few draws carry most of the variance."""
        few = self.kurtosis * inverse(self.n)
        # Student's quantile, with 1/few degrees of freedom, to within 3%.
        return self.stderr * (_NORMAL_95 + 2.4 * few + 2.6 * few**2 + 5.7 * few**4)


def moments(sample: Array, used: Bool[Array, "..."] | None = None) -> Moments:
    """The moments of a sample of any shape, or of the entries that are marked as used."""
    n = jnp.asarray(sample.size if used is None else jnp.sum(used), sample.dtype)
    mean = jnp.mean(sample, where=used)
    offsets = sample - mean if used is None else jnp.where(used, sample - mean, 0.0)
    unit = size(offsets)
    squares = (offsets * inverse(unit)) ** 2
    second, fourth = jnp.sum(squares) / n, jnp.sum(squares**2) / n
    return Moments(n, mean, unit * jnp.sqrt(second), fourth * inverse(second**2))


def pooled(a: Moments, b: Moments) -> Moments:
    """The moments of two samples from one distribution, taken together."""
    n = a.n + b.n
    shares = jnp.stack([a.n, b.n]) * inverse(n)
    means = jnp.stack([a.mean, b.mean])
    mean = jnp.sum(shares * means, axis=0)
    deviations = jnp.hypot(jnp.stack([a.deviation, b.deviation]), means - mean)
    deviation = jnp.hypot(*(deviations * jnp.sqrt(shares)))
    fourth = jnp.stack([a.kurtosis, b.kurtosis]) * (deviations * inverse(deviation)) ** 4
    return Moments(n, mean, deviation, jnp.sum(shares * fourth, axis=0))


class Tally(NamedTuple):
    """What a fresh pass found. Passes through the same model can be pooled."""

    start: Scalar  # the model's own value at x0
    correction: Moments  # to it, extrapolated in Δt
    time_error: Moments  # the difference from the same extrapolation on a grid half as fine
    change: Moments  # from the grid that is half as fine to the grid itself
    slowing: Moments  # how much larger the change before that was
    stopped: Moments  # the correction before extrapolation
    gap: Moments  # between stopping with hindsight and by the model's rule
    tail: Moments  # what the shifted paths add under a nonlinear f, where no probe goes
    bias: Moments  # from the probes
    exact_bias: Moments  # the part of it that comes from where f is quadratic
    weight: Scalar  # of `change` in the extrapolation, or 0 if there are not three grids
    offsets: Float[Array, " N+1"]  # the mean of u − û over the paths, at each node
    disagreement: Scalar  # between independent fits, beyond what chance explains
    status: Any
    next_term: Scalar | None = None  # the share of `change` that the next order in Δt may leave
    overlap: Scalar | None = None  # the share of `time_error` that `bias` holds too
    layer: Scalar | None = None  # the mean error in time that was taken off in a boundary layer


_OF_PATHS = "correction", "time_error", "change", "slowing", "stopped", "gap", "tail"
_OF_PROBES = "bias", "exact_bias"


def counting(tally: Tally, paths: ArrayLike, probes: ArrayLike) -> Tally:
    """The tally, in which the paths or the probes may count for nothing."""
    names = dict.fromkeys(_OF_PATHS, paths) | dict.fromkeys(_OF_PROBES, probes)
    parts = {
        name: select(counts, getattr(tally, name), Moments._make([0.0] * 4))
        for name, counts in names.items()
    }
    return tally._replace(**parts)


def pool(a: Tally, b: Tally) -> Tally:
    """Two rounds through one model, as one. The first may be all zeros."""
    both: dict[str, Any] = {
        name: pooled(getattr(a, name), getattr(b, name)) for name in _OF_PATHS + _OF_PROBES
    }
    share = b.correction.n * inverse(both["correction"].n)
    both |= jax.tree.map(
        lambda old, new: old + jnp.where(share > 0, share * (new - old), 0.0),
        *({"offsets": tally.offsets, "layer": tally.layer} for tally in (a, b)),
    )
    first = select(jnp.any(a.correction.n > 0), a, b)
    return first._replace(**both, status=first_failure(a.status, b.status))


def no_tally(problem: Problem, nodes: int) -> Tally:
    """What no path and no probe amount to."""
    zero: Any = np.zeros(components(problem), problem.x0.dtype)
    parts: dict[str, Any] = dict.fromkeys(_OF_PATHS + _OF_PROBES, Moments(zero, zero, zero, zero))
    parts |= dict.fromkeys(("start", "weight", "disagreement", "layer"), zero)
    parts |= {"next_term": None if problem.boundary is None else zero}
    parts |= {"overlap": zero if has_controlled_noise(problem) else None}
    parts["offsets"] = np.tile(zero, (nodes, 1))
    return Tally(**parts, status=np.zeros((), np.int32))


def confirm(a: Tally, b: Tally) -> Tally:
    """The passes through two independent fits, as corrections to the first."""
    correction, stopped = (
        found._replace(mean=found.mean + (b.start - a.start)) for found in (b.correction, b.stopped)
    )
    chance = _CHANCE * jnp.hypot(a.correction.half_width, correction.half_width)
    explained = chance + jnp.abs(_removable(a) - _removable(b))
    disagreement = jnp.maximum(jnp.abs(correction.mean - a.correction.mean) - explained, 0)
    return pool(a, b._replace(correction=correction, stopped=stopped))._replace(
        offsets=a.offsets, disagreement=disagreement
    )


def _removable(tally: Tally) -> Scalar:
    """The bias that is known well enough to correct for. It fades out as its noise grows."""
    bias = tally.exact_bias
    noise = jnp.minimum(bias.half_width * inverse(jnp.abs(bias.mean)), 1)
    return finite(bias.mean * (1 - noise**2))


def _left_bias(tally: Tally) -> Scalar:
    left = jnp.abs(tally.bias.mean - _removable(tally))
    if tally.overlap is not None:
        left = jnp.maximum(left - finite(tally.overlap * jnp.abs(tally.time_error.mean)), 0)
    return left + _LEFT * jnp.abs(_removable(tally))


def _shortfall(tally: Tally, is_rough: ArrayLike, leeway: float) -> Scalar:
    """What the extrapolation leaves if the order is lower than it took, in units of `change`.

    If halving Δt divides the error by r, the error is `change`/(r − 1). This takes the r nearest to
    the assumed one that the three grids allow, within so many standard errors of `leeway`.
    """
    change, slowing, taken = tally.change, tally.slowing, tally.weight
    assumed = jnp.where(is_rough, _ROUGH, inverse(taken))
    signed, amount = jnp.sign(change.mean) * slowing.mean, jnp.abs(change.mean)
    low = (signed - slowing.half_width) * inverse(amount + change.half_width)
    high = (signed + leeway * slowing.stderr) * inverse(amount)
    is_steady = (amount > change.half_width) & (signed > -amount)  # both changes go the same way
    found = jnp.where(is_steady, jnp.minimum(jnp.maximum(assumed, low), high), assumed)
    found = jnp.where(is_rough & (found < _STALLED), found / 2, found)
    least = jnp.where(is_rough, _LEAST_ROUGH, _LEAST_SMOOTH)
    left = jnp.maximum(1 / jnp.maximum(found, least) - taken, 0)
    return jnp.where(taken > 0, _ORDER_SAFETY * left, 0.0)


def _time_part(
    tally: Tally, is_rough: ArrayLike, size_of: Callable[[Moments], Scalar], leeway: float = 1
) -> Scalar:
    change, slowing = tally.change, tally.slowing
    # Chance may hide the last change, and it then spoils the extrapolation too. On rough paths the
    # change before it is a second witness.
    earlier = slowing._replace(mean=change.mean + slowing.mean)
    doubted = jnp.minimum(size_of(earlier) / (1 + _ROUGH), size_of(change) + change.half_width)
    amount = jnp.maximum(size_of(change), jnp.where(is_rough, doubted, 0.0))
    lower_order = finite(_shortfall(tally, is_rough, leeway) * amount)
    is_second_order = (tally.weight > 0) & (tally.weight < 0.5)
    safety = jnp.where(is_second_order, _SECOND_ORDER_SAFETY, _TIME_SAFETY)
    if tally.next_term is not None:
        lower_order = jnp.maximum(lower_order, finite(tally.next_term * size_of(change)))
    left = jnp.maximum(safety * size_of(tally.time_error), lower_order)
    if tally.layer is None:
        return left
    return left + _LEFT * size_of(change._replace(mean=tally.layer, deviation=0 * tally.layer))


def is_diverging(tally: Tally, size: Scalar) -> Bool[Array, ""]:
    """Whether each halving of Δt moves an answer of this size further than the last one did."""
    amount, signed = jnp.abs(tally.change.mean), jnp.sign(tally.change.mean) * tally.slowing.mean
    is_real = (tally.weight > 0) & (amount > 2 * tally.change.half_width + _SLIGHT * size)
    return is_real & (signed < 0) & (signed > -amount - tally.slowing.half_width)


def _rounding(value: Scalar) -> Scalar:
    precision = jnp.finfo(value.dtype)
    return _ROUNDING * (precision.eps * jnp.abs(value) + precision.tiny)


class Estimate(NamedTuple):
    """The answer, and what is known of its error."""

    y0: Scalar
    stderr: Scalar
    sampling: Scalar
    time: Scalar
    regression: Scalar
    lower: Scalar
    upper: Scalar


def estimate(tally: Tally, unseen: Scalar, is_rough: ArrayLike = False) -> Estimate:
    """`unseen` is how far g departs from the model, outside the cloud of the paths."""
    correction, bias, gap = tally.correction, tally.bias, tally.gap
    start = tally.start + _removable(tally)
    y0 = start + correction.mean
    rounding = jnp.maximum(_rounding(y0), _rounding(tally.start))
    sampling = correction.half_width + rounding
    # If all n paths agree, a different outcome may still have a chance of 3/n.
    sampling += jnp.where(correction.deviation <= rounding, 3 * unseen / correction.n, 0.0)
    time = _time_part(tally, is_rough, lambda found: jnp.abs(found.mean))
    nonlinear = _BIAS_SAFETY * jnp.hypot(_left_bias(tally), _BIAS_SAFETY * bias.stderr)
    nonlinear = jnp.maximum(nonlinear + jnp.abs(tally.tail.mean), tally.disagreement)
    regression = nonlinear + jnp.maximum(gap.mean, 0) + gap.half_width
    stopped = start + jnp.minimum(tally.stopped.mean, correction.mean)
    lower = (
        stopped - (sampling - correction.half_width + tally.stopped.half_width) - nonlinear - time
    )
    sampling, time, regression = (
        jnp.where(jnp.isnan(part), jnp.inf, part) for part in (sampling, time, regression)
    )
    upper = y0 + sampling + time + regression
    return Estimate(y0, correction.stderr, sampling, time, regression, lower, upper)


def noise_parts(tally: Tally, is_rough: ArrayLike) -> tuple[Scalar, Scalar]:
    """What chance adds to the bar through the paths, and through the probes."""
    biases = _time_part(tally, is_rough, lambda found: found.stderr) + tally.gap.half_width
    paths = jnp.hypot(tally.correction.half_width, biases)
    return paths, _BIAS_SAFETY * math.hypot(1, _BIAS_SAFETY) * tally.bias.stderr


def wants_probes(tally: Tally, is_rough: ArrayLike) -> Bool[Array, ""]:
    """Whether the probes' noise is most of the bar."""
    of_paths, of_probes = noise_parts(tally, is_rough)
    rest = of_paths + _rounding(tally.start) + sum(proven_biases(tally, is_rough))
    return (tally.status == 0) & jnp.any(of_probes > rest)


def proven_biases(
    tally: Tally, is_rough: ArrayLike, leeway: float = 1
) -> tuple[Scalar, Scalar, Scalar]:
    """What more paths would leave of the time part, the probes' part and the gap, at the least."""

    def beyond_noise(found: Moments) -> Scalar:
        return jnp.maximum(jnp.abs(found.mean) - 2 * found.stderr, 0)

    bias = beyond_noise(tally.bias._replace(mean=_left_bias(tally)))
    return (
        _time_part(tally, is_rough, beyond_noise, leeway),
        jnp.maximum(_BIAS_SAFETY * bias + beyond_noise(tally.tail), tally.disagreement),
        beyond_noise(tally.gap),
    )
