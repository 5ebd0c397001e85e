"""A cheap look at the problem before any fitting: does g jump, and what moves fast in time?"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from ...core.noise import Seed, Stream, noises
from ...core.paths import from_x0, last_states
from ...equation.problem import Problem, State, driver, dynamics_of, obstacle, terminal, undriven
from ...equation.traits import (
    has_controlled_noise,
    has_exact_paths,
    has_normal_paths,
    incidents,
    jump_sources,
)
from ...runtime.arrays import xp
from ...runtime.kernels import brief
from ..control.plan import explored, simplest_chart
from ..linearised import Linearised, is_carried, is_steered, linearise
from ..model.chart import Chart
from ..model.thinness import thin_directions
from ..mover import mover_of, started
from ..scaling import finite, inverse, size, standardise
from ..slopes import both_ways, has_gradient, with_gradient
from .dates import plain_grid
from .design_points import DesignPoints
from .edges import has_cliff, has_hinge, has_jumps
from .needs import Needs
from .routes import hidden_routes
from .steering import Steering, steering_of
from .substeps import resolve
from .survey import Survey, survey, try_count
from .switch_times import SwitchTimes
from .tails import WIDENINGS, Payoff, coordinate_gains, is_rare, payoff_size

PATHS = 256
SOURCE_PATHS = 8
# The pilot's noise is the same for every key, so that no key calls for another program.
SEED = np.array([0x243F6A88, 0x85A308D3], np.uint32)
_STEPS = 32
_IN_TAILS = 8  # substeps
_SHEER = 0.15
_STRAY = 0.01  # of the squared gradient of a simple g
_STEERED = 1.0  # T·E|∂f/∂z|², above which f decides where the paths go
_WIDEST = 4.0  # times the cloud's width, out to which a g that looks constant is searched


class Pilot(NamedTuple):
    """What the pilot saw."""

    jumps: Bool[Array, ""]  # JAX's gradient of g does not account for its variation
    is_hinged: Bool[Array, ""]  # g is flat in places, and then at once steep
    is_simple: Bool[Array, ""]  # it is smooth, and varies only along one line and the radius
    stiffness: Scalar  # the fastest rate at which f changes u, just before T
    steering: Steering
    level: Scalar  # the mean of g
    size: Scalar  # and of |g|
    unseen: Scalar  # how far g departs from that mean in a much wider or narrower cloud
    widths: State  # of the paths at T
    extreme: Scalar  # 1 if g depends more on the larger coordinates, and otherwise −1
    noise: Float[Array, "few q"]  # standard normals, for any small need
    needs: Needs
    survey: Survey | None  # of the walls, the dates and the jumps
    ends: Float[Array, "paths d"]  # of its paths
    span: Scalar  # how much the payments of one path can differ from those of another
    thin: Float[Array, "few d"] | None  # as in `thin_directions`, if they hold at all times
    switches: SwitchTimes | None = None
    design_points: DesignPoints | None = None


def path_ends(
    problem: Problem, N: int, substeps: Array | None, widening: ArrayLike = 1.0
) -> Float[Array, "paths d"]:
    """Where a few paths are at T, if W_T is this many times wider. No earlier step is kept."""
    times = plain_grid(problem, 1 if has_exact_paths(problem) and not incidents(problem) else N)
    particles, tries = jnp.arange(PATHS, dtype=jnp.int32), try_count(problem, problem.x0[None])
    mover = mover_of(problem, substeps, SEED, Stream.PILOT, tries)
    start = from_x0(problem, SEED, Stream.PILOT, times, particles, mover)
    start = start._replace(x=started(problem, start.x))
    if has_controlled_noise(problem):
        start = start._replace(guide=lambda k, x: explored(problem, SEED, particles))
    elif not isinstance(widening, float):
        drift = scattering(problem, SEED, particles, widening)
        start = start._replace(guide=lambda k, x: drift)
    return last_states(problem, start, len(times) - 1)


def scattering(problem: Problem, seed: Seed, paths: Array, widening: ArrayLike) -> Array:
    """A steady random drift for each path, which makes W_T this many times wider."""
    xi = noises(seed, Stream.DETOURS, paths, 1, problem.audible, problem.T.dtype)
    return xp.sqrt((xp.square(widening) - 1) / problem.T) * xi


class _Sample(NamedTuple):
    """A few paths, and g at their ends. None of it depends on f."""

    x: Float[Array, "paths d"]
    values: Float[Array, " paths"]
    gradients: Float[Array, "paths d"]
    wider: Float[Array, " paths"]  # g on ever wider clouds
    jumps: Bool[Array, ""]
    payoff: Payoff
    chart: Chart  # of the coordinates alone, unless a control moves σ
    substeps: Int[Array, ""] | None
    is_rough: Bool[Array, ""]
    has_roots: Bool[Array, ""] | None
    tries: Int[Array, ""] | None
    survey: Survey | None


def look(problem: Problem, N: Scalar, is_alone: bool = True) -> Pilot:
    """Draw a few paths, and examine g and f at their ends. They are steered only if u is alone."""
    sample = _sample(undriven(problem))
    x, values, gradients, wider, jumps, payoff, chart, substeps, is_rough, *rest = sample
    has_roots, tries, seen = rest
    least, unseen = None if seen is None else seen.least, xp.max(xp.abs(finite(wider - values)))
    stiffness, steering, floor, sources, growth = _driven(
        problem, N, x, values, gradients, wider, least
    )
    source, source_span = xp.max(size(sources, 1)), xp.sum(xp.max(xp.abs(sources), axis=1))
    fans, routes = steering.is_strong() if is_alone and is_steered(problem) else None, None
    if fans is not None and not is_carried(problem):
        routes = hidden_routes(problem, SEED, stiffness)
        fans = fans | xp.any(routes != 0)

    # u takes its size from g, unless a source or an obstacle pays more, or f steers elsewhere.
    is_charted = payoff.is_lopsided & (source <= payoff.mean) & (steering.strength < _STEERED)
    is_lured = is_alone and not has_controlled_noise(problem)
    if is_lured and seen is None:  # or walls, dates and jumps may give u another size
        chart = chart._replace(value_gain=xp.where(is_charted, inverse(payoff.mean), 0.0))
    is_charted = chart.bends_values() & is_lured
    if substeps is not None:  # the error of a step is largest in the tails
        substeps = xp.where(is_charted, xp.maximum(substeps, _IN_TAILS), substeps)
    tails = xp.where(is_charted, payoff.widening, 1.0), is_charted & (payoff.chance < _SHEER), chart

    widths = _widths(chart.charted(x)[0])
    is_hinged = has_hinge(gradients) & ~jumps & ~is_charted
    offsets = (x - problem.x0[None]) * inverse(widths)[None]
    tilt = xp.sum(xp.abs(gradients) * (x - xp.mean(x, axis=1, keepdims=True)))
    particles = xp.arange(SOURCE_PATHS, dtype=np.int32)
    return Pilot(
        jumps,
        is_hinged,
        _follows_line_and_radius(offsets, gradients * widths[None]) & ~jumps & ~is_hinged,
        stiffness,
        steering,
        level=xp.mean(values),
        size=size(values),
        unseen=unseen if seen is None else xp.maximum(unseen, seen.unseen),
        widths=widths,
        extreme=xp.where(tilt < 0, -1, 1).astype(x.dtype),
        noise=noises(SEED, Stream.FEATURES, particles, 0, problem.audible, x.dtype),
        needs=Needs(is_rough, substeps, *tails, fans, routes, floor, has_roots, tries),
        survey=seen,
        ends=x,
        thin=_thin(problem, chart.charted(x)[0]),
        span=growth * (xp.ptp(finite(values)) + source_span + (0 if seen is None else seen.paid)),
    )


def _thin(problem: Problem, x: Float[Array, "paths d"]) -> Array | None:
    """Jumps, dates and controls may take the particles where the pilot's paths do not end."""
    is_free = problem.reach is not None or has_controlled_noise(problem)
    if problem.d == 1 or is_free or problem.events is not None or jump_sources(problem):
        return None
    return thin_directions(x, SEED)


@brief
def _sample(problem: Problem) -> _Sample:
    substeps, is_rough = resolve(problem, SEED)
    x, g = path_ends(problem, _STEPS, substeps), functools.partial(terminal, problem)
    values, gradients = jax.vmap(lambda x: with_gradient(g, x))(x)
    gradients, centre = finite(gradients), jnp.mean(x, axis=0, keepdims=True)
    widths = jnp.linspace(0, _WIDEST, PATHS, dtype=x.dtype)[:, None]
    jumps = has_jumps(g, x, values, gradients) if has_gradient(g, problem.x0) else jnp.array(True)

    def wilder(widening: Scalar) -> Array:
        return jax.vmap(g)(path_ends(problem, _STEPS, substeps, widening))

    def search() -> Array:
        return lax.map(wilder, jnp.asarray(WIDENINGS, x.dtype))

    same, roots = (
        jnp.broadcast_to(values, (len(WIDENINGS), PATHS)),
        dynamics_of(problem).has_roots(),
    )
    wider, is_plain = centre + widths * (x - centre), not incidents(problem)
    is_normal = has_normal_paths(problem) and not jump_sources(problem)
    chart = Chart() if is_normal else Chart(*coordinate_gains(x))
    return _Sample(
        x,
        values,
        gradients,
        jax.vmap(g)(wider),
        jumps,
        payoff_size(lax.cond(is_rare(values), search, lambda: same) if is_plain else same),
        simplest_chart(problem, x, chart) if has_controlled_noise(problem) else chart,
        substeps,
        is_rough | has_cliff(problem, x),
        None if roots is False else jnp.asarray(roots),
        try_count(problem, x),
        None if is_plain else survey(problem, SEED, x, wider),
    )


@brief
def _driven(
    problem: Problem,
    N: Scalar,
    x: Array,
    values: Array,
    gradients: Array,
    wider: Array,
    least: Scalar | None,
) -> tuple[Scalar, Steering, Scalar, Array, Scalar]:
    """The stiffness and the steering of f there, the floor of u, and what is paid beside g.

    The last is the factor by which ∂f/∂y may make a payment grow.
    """
    stiffness = jnp.max(jax.vmap(functools.partial(_stiffness, problem, N))(x, gradients))
    steering = steering_of(problem, x, values, wider)
    lowest = jnp.minimum(jnp.min(values), steering.span[0])
    floor = _floor(problem, x, lowest if least is None else jnp.minimum(lowest, least))
    others = [problem.T * _sources(problem, x, 0 * problem.T)]
    others += [] if problem.obstacle is None else [_early_payoffs(problem)]
    middle = jnp.mean(finite(values))
    f_y = linearise(problem, problem.T / 2, problem.x0, middle, jnp.zeros(problem.q, x.dtype)).f_y
    growth = jnp.exp(jnp.maximum(problem.T * f_y, 0))
    return stiffness, steering, floor, finite(jnp.stack(others)), growth


def _early_payoffs(problem: Problem) -> Float[Array, " paths"]:
    """The obstacle, one leap from x0. The times are mostly early, since a late one is like g."""
    times = problem.T * jnp.linspace(0, 1, PATHS, dtype=problem.T.dtype) ** 2
    xi = noises(SEED, Stream.SOURCE, jnp.arange(PATHS), 0, problem.audible, times.dtype)

    def payoff(t: Scalar, xi: Array) -> Scalar:
        return obstacle(problem, t, problem.advance(0 * t, problem.x0, t, jnp.sqrt(t) * xi))

    return jax.vmap(payoff)(times, xi)


def _follows_line_and_radius(offsets: Array, gradients: Array) -> Bool[Array, ""]:
    """Whether each gradient lies in the plane of their mean and its own offset from x0."""
    gradients = gradients * inverse(size(gradients))
    mean = xp.mean(gradients, axis=0)
    line = mean * inverse(xp.linalg.norm(mean))
    across, radial = (rows - (rows @ line)[:, None] * line[None] for rows in (gradients, offsets))
    explained = xp.vecdot(across, radial) ** 2 @ inverse(xp.vecdot(radial, radial))
    return xp.sum(across**2) - explained < _STRAY * xp.sum(gradients**2)


def _widths(x: Float[Array, "paths d"]) -> State:
    """Each coordinate's standard deviation. Those that differ only by chance come out equal."""
    gains = standardise(x).gain
    alive = gains > 0
    logs = -xp.log(xp.where(alive, gains, 1.0))
    mean = xp.mean(logs, where=alive)
    variance = xp.mean((logs - mean) ** 2, where=alive)
    # A normal sample's log-deviation has the variance 1/2n, and this allows for four times that.
    real = xp.maximum(1 - 2 / len(x) * inverse(variance), 0)
    return xp.where(alive, xp.exp(mean + real * (logs - mean)), 0.0)


def _stiffness(problem: Problem, N: Scalar, x: State, gradient: State) -> Scalar:
    """The larger of |∂f/∂y| and the rate at which the drift ∂f/∂z changes over a step uphill."""
    T, extent = problem.T, jnp.sqrt(problem.T / N)
    uphill = problem.z(T, x, gradient)
    uphill *= inverse(size(uphill))
    uphill *= extent * inverse(jnp.linalg.norm(uphill))

    def slopes(dw: Array) -> Linearised:
        point = problem.advance(T, x, 0 * T, dw)
        value, gradient = with_gradient(lambda x: terminal(problem, x), point)
        return linearise(problem, T, point, value, problem.z(T, point, finite(gradient)))

    f = jax.vmap(slopes)(both_ways(uphill / 2))
    return finite(
        jnp.maximum(jnp.max(jnp.abs(f.f_y)), jnp.linalg.norm(f.theta[0] - f.theta[1]) / extent)
    )


def _floor(problem: Problem, x: Array, least: Scalar) -> Scalar:
    """The least g, if f would not take a u of that size any lower; and otherwise −∞."""
    return jnp.where(jnp.all(_sources(problem, x, least) >= 0), least, -jnp.inf)


def _sources(problem: Problem, x: Array, y: Scalar) -> Float[Array, " paths"]:
    """f at this y and a z of zero, at one time on the way to each of the paths' ends."""
    T, flat = problem.T, jnp.zeros(problem.q, x.dtype)

    def source(t: Scalar, x: State) -> Scalar:
        return driver(problem, t, problem.x0 + jnp.sqrt(t / T) * (x - problem.x0), y, flat)

    return jax.vmap(source)(T * jnp.linspace(0, 1, PATHS, dtype=x.dtype), x)


@brief
def source_profile(problem: Problem, level: Scalar, noise: Array, times: Array) -> Array:
    """The mean of f(t, X_t, level, 0), where X_t is one leap from x0, so that it is smooth in t."""

    def source(t: Scalar, noise: Array) -> Scalar:
        x = problem.advance(jnp.zeros_like(t), problem.x0, t, jnp.sqrt(t) * noise)
        return driver(problem, t, x, level, jnp.zeros_like(noise))

    sources = jax.vmap(jax.vmap(source, (None, 0)), (0, None))
    return jnp.mean(sources(times, jnp.concatenate([noise, -noise])), axis=1)
