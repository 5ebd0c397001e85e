"""A cheap look at the problem before any fitting. All that it finds is numbers, not branches."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from ..core.paths import Stretch, last_states
from ..dynamics.diffusion import State
from ..equation.linearised import linearise
from ..equation.problem import Problem, obstacle
from ..equation.slopes import has_gradient, with_gradient
from ..equation.system import Values, components, drivers, payoffs
from ..equation.traits import (
    has_controlled_noise,
    has_exact_paths,
    has_normal_paths,
    incidents,
    is_convective,
    jump_sources,
)
from ..equation.transition import Resolution, Transition, started
from ..model.features import Basis
from ..model.transform import Transform
from ..noise import SEED, Seed, Stream, noises
from ..scaling import finite, inverse, size, standardise
from .clock import CORNER_SCALE, JUMP_SCALE, clock_of
from .controls import explored, simplest_transform
from .dates import plain_grid
from .design_points import DesignPoints, design_points
from .edges import has_cliff, has_hinge, has_jumps
from .steering import Steering, steering_of
from .substeps import resolve
from .survey import Survey, survey, try_count
from .switch_times import SwitchTimes, switch_times
from .tails import WIDENINGS, Payoff, coordinate_gains, is_rare, payoff_size
from .thinness import thin_directions

PATHS = 256
_STEPS, _FEW = 32, 8
_IN_TAILS = 8  # substeps, since the error of a step is largest there
_SHEER = 0.15  # a chance of being paid, under which the logarithm of g seems to jump
_STEERED = 1.0  # T·E|∂f/∂z|², above which f decides where the paths go
_WIDEST = 4.0  # times the cloud's width, out to which a g that looks constant is searched


class Pilot(NamedTuple):
    """What the pilot saw."""

    resolution: Resolution
    is_rough: Bool[Array, ""]  # the error of the paths may fall as √Δt, or more slowly
    clock: Float[Array, " samples"]  # as from `clock_of`
    switches: SwitchTimes | None
    # Of the paths at T:
    transform: Transform
    widths: State
    wider: Float[Array, "paths d"]  # the same cloud, up to a few times as wide
    thin: Float[Array, "few d"] | None  # as in `thin_directions`, if they hold at all times
    # Of g:
    jumps: Bool[Array, ""]  # JAX's gradient does not account for its variation
    is_sheer: Bool[Array, ""]  # it rises from zero so fast that its logarithm seems to jump
    is_hinged: Bool[Array, ""]  # it is flat in places, and then at once steep
    extreme: Scalar  # 1 if it depends more on the larger coordinates, and otherwise −1
    # Of what a path is paid:
    span: Values  # how much that can differ from one path to another
    unseen: Values  # how far g departs from the paths' values, in a much wider or narrower cloud
    floor: Scalar  # u is never under this, so it does not pay to stop for less
    # Of where the value may lie:
    widening: Scalar  # of the noise, under which some paths reach a rare payoff
    design_points: DesignPoints | None
    steering: Steering
    survey: Survey | None  # of the walls, the dates and the jumps

    def basis(self, problem: Problem, features: Callable | None) -> Basis:
        """The features of the model."""
        wall_noise = None if self.survey is None else self.survey.wall_noise
        return Basis(problem, features, self.widths, self.extreme, self.transform, wall_noise)


def path_ends(
    problem: Problem, substeps: Array | None, widening: ArrayLike = 1.0
) -> Float[Array, "paths d"]:
    """Where a few paths are at T, if W_T is this many times wider."""
    times = plain_grid(
        problem, 1 if has_exact_paths(problem) and not incidents(problem) else _STEPS
    )
    particles, tries = jnp.arange(PATHS, dtype=jnp.int32), try_count(problem, problem.x0[None])
    move = Transition(problem, Resolution(substeps, tries), SEED, Stream.PILOT)
    x = jnp.broadcast_to(started(problem, problem.x0), (PATHS, problem.d))
    start = Stretch(SEED, Stream.PILOT, times, particles, x, move=move)
    if has_controlled_noise(problem):
        start = start._replace(guide=lambda k, x: explored(problem, SEED, particles))
    elif not isinstance(widening, float):
        drift = scattering(problem, SEED, particles, widening)
        start = start._replace(guide=lambda k, x: drift)
    return last_states(problem, start, len(times) - 1)


def scattering(problem: Problem, seed: Seed, paths: Array, widening: ArrayLike) -> Array:
    """A steady random drift for each path, which makes W_T this many times wider."""
    xi = noises(seed, Stream.DETOURS, paths, 1, problem.driving, problem.T.dtype)
    return jnp.sqrt((jnp.square(widening) - 1) / problem.T) * xi


def look(problem: Problem, N: Scalar) -> Pilot:
    """Draw a few paths, and examine g and f at their ends."""
    substeps, is_rough = resolve(problem, SEED)
    x, payoff = _ends(problem, substeps)
    g, T = functools.partial(payoffs, problem), problem.T
    values, gradients = jax.vmap(functools.partial(with_gradient, g))(x)
    gradients, centre = finite(gradients), jnp.mean(x, axis=0)
    wider = centre + jnp.linspace(0, _WIDEST, PATHS, dtype=x.dtype)[:, None] * (x - centre)
    far = jax.vmap(g)(wider)
    jumps = has_jumps(g, x, values, gradients) if has_gradient(g, problem.x0) else jnp.array(True)
    steering = steering_of(problem, N, x, values, gradients, far)
    seen = survey(problem, SEED, x, wider) if incidents(problem) else None
    others = _other_payments(problem, x)

    transform, is_weighted = _transform(problem, x), jnp.array(False)
    if payoff is not None:
        # u takes its size from g, unless a source or an obstacle pays more, or f steers elsewhere.
        is_weighted = payoff.is_lopsided & (jnp.max(size(others, 1)) <= payoff.mean)
        is_weighted &= steering.strength < _STEERED
        transform = transform._replace(value_gain=jnp.where(is_weighted, inverse(payoff.mean), 0.0))
        if substeps is not None:
            substeps = jnp.where(is_weighted, jnp.maximum(substeps, _IN_TAILS), substeps)

    unseen = jnp.max(jnp.abs(finite(far - values)), axis=0)
    span = jnp.ptp(finite(values), axis=0) + jnp.sum(jnp.max(jnp.abs(others), axis=1), axis=0)
    last = jnp.maximum(T * steering.stiffness, jnp.where(jumps, 1 / JUMP_SCALE, 0.0))
    least = jnp.minimum(jnp.min(values), jnp.min(steering.span[0]))
    if seen is not None:
        unseen, span = jnp.maximum(unseen, seen.unseen), span + seen.paid
        last = jnp.maximum(last, jnp.where(seen.has_corner, 1 / CORNER_SCALE, 0.0))
        least = jnp.minimum(least, seen.least)
    first = steering.strength if is_convective(problem) else 0 * T  # a front may form beside x0
    coordinates = transform.coordinates(x)[0]
    tilt = jnp.sum(jnp.abs(gradients) * (x - jnp.mean(x, axis=1, keepdims=True))[:, None])
    return Pilot(
        resolution=Resolution(substeps, try_count(problem, x)),
        is_rough=is_rough | has_cliff(problem, x),
        clock=clock_of(problem, values, first, last),
        switches=switch_times(problem, x[:_FEW]),
        transform=transform,
        widths=_widths(coordinates),
        wider=wider,
        thin=_thin(problem, coordinates),
        jumps=jumps,
        is_sheer=is_weighted & (payoff is not None and payoff.chance < _SHEER),
        is_hinged=jnp.any(jax.vmap(has_hinge, 1)(gradients)) & ~jumps & ~is_weighted,
        extreme=jnp.where(tilt < 0, -1, 1).astype(x.dtype),
        span=_growth(problem, values) * span,
        unseen=unseen,
        floor=_floor(problem, x, least),
        widening=jnp.ones_like(T)
        if payoff is None
        else jnp.where(is_weighted, payoff.widening, 1.0),
        design_points=design_points(problem, SEED),
        steering=steering,
        survey=seen,
    )


def _ends(problem: Problem, substeps: Array | None) -> tuple[Array, Payoff | None]:
    """Those of the plain paths; and the size of g, if that is what gives u its size.

    While few paths are paid, they are drawn again with more noise.
    """
    if incidents(problem) or components(problem) > 1 or has_controlled_noise(problem):
        return path_ends(problem, substeps), None
    widenings = jnp.asarray(WIDENINGS, problem.T.dtype)

    def wider(state: tuple) -> tuple:
        count, plain, _ = state
        x = path_ends(problem, substeps, widenings[count])
        values = jax.vmap(functools.partial(payoffs, problem))(x)[:, 0]
        return count + 1, jnp.where(count == 0, x, plain), jnp.abs(finite(values))

    zeros = jnp.zeros((PATHS, problem.d), widenings.dtype)
    count, x, paid = lax.while_loop(
        lambda state: is_rare(state[2]) & (state[0] < len(widenings)),
        wider,
        (0, zeros, zeros[:, 0]),
    )
    return x, payoff_size(paid, widenings[count - 1])


def _transform(problem: Problem, x: Float[Array, "paths d"]) -> Transform:
    is_normal = has_normal_paths(problem) and not jump_sources(problem)
    transform = Transform() if is_normal else Transform(*coordinate_gains(x))
    return simplest_transform(problem, x, transform) if has_controlled_noise(problem) else transform


def _thin(problem: Problem, x: Float[Array, "paths d"]) -> Array | None:
    """Jumps, dates and controls may take the particles where the pilot's paths do not end."""
    is_free = problem.auxiliary is not None or has_controlled_noise(problem)
    if problem.d == 1 or is_free or problem.events is not None or jump_sources(problem):
        return None
    return thin_directions(x, SEED)


def _widths(x: Float[Array, "paths d"]) -> State:
    """Each coordinate's standard deviation. Those that differ only by chance come out equal."""
    gains = standardise(x).gain
    alive = gains > 0
    logs = -jnp.log(jnp.where(alive, gains, 1.0))
    mean = jnp.mean(logs, where=alive)
    variance = jnp.mean((logs - mean) ** 2, where=alive)
    # A normal sample's log-deviation has the variance 1/2n, and this allows for four times that.
    real = jnp.maximum(1 - 2 / len(x) * inverse(variance), 0)
    return jnp.where(alive, jnp.exp(mean + real * (logs - mean)), 0.0)


def _other_payments(problem: Problem, x: Array) -> Float[Array, "kinds paths m"]:
    """What a source pays over the whole time, and what the obstacle does one leap from x0."""
    T = problem.T
    found = [T * _sources(problem, x, 0 * T)]
    if problem.obstacle is not None:
        times = T * jnp.linspace(0, 1, PATHS, dtype=T.dtype) ** 2  # a late one is like g
        xi = noises(SEED, Stream.SOURCE, jnp.arange(PATHS), 0, problem.driving, T.dtype)

        def payoff(t: Scalar, xi: Array) -> Values:
            return obstacle(problem, t, problem.advance(0 * t, problem.x0, t, jnp.sqrt(t) * xi))[
                None
            ]

        found += [jax.vmap(payoff)(times, xi)]
    return finite(jnp.stack(found))


def _growth(problem: Problem, values: Float[Array, "paths m"]) -> Scalar:
    """The factor by which ∂f/∂y may make a payment grow."""
    y = jnp.mean(finite(values), axis=0)
    f_y = linearise(
        problem, problem.T / 2, problem.x0, y, jnp.zeros((len(y), problem.q), y.dtype)
    ).f_y
    return jnp.exp(jnp.maximum(problem.T * jnp.max(jnp.diag(f_y)), 0))


def _floor(problem: Problem, x: Array, least: Scalar) -> Scalar:
    """The least payment, if f would not take a u of that size any lower; and otherwise −∞."""
    if problem.obstacle is None:
        return jnp.full_like(least, -jnp.inf)
    return jnp.where(jnp.all(_sources(problem, x, least) >= 0), least, -jnp.inf)


def _sources(problem: Problem, x: Array, y: Scalar) -> Float[Array, "paths m"]:
    """f at this y and a z of zero, at one time on the way to each of the paths' ends."""
    T, flat = problem.T, jnp.zeros((components(problem), problem.q), x.dtype)

    def source(t: Scalar, x: State) -> Values:
        return drivers(
            problem, t, problem.x0 + jnp.sqrt(t / T) * (x - problem.x0), y + flat[:, 0], flat
        )

    return jax.vmap(source)(T * jnp.linspace(0, 1, PATHS, dtype=x.dtype), x)
