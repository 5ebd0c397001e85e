"""One batch of fresh paths: a Newton step on the PDE, taken by Monte Carlo.

Let û be the model, and r_k what it leaves of the backward equation over step k. Under the drift
μ + σ·∂f/∂z, and with the discount Γ = exp ∫ ∂f/∂y,

    u(0, x0) = û(0, x0) + E Σ Γ_k·r_k + (terms of second order in u − û).

The paths know nothing of the fit, so their spread is an honest measure of the sampling error. With
an obstacle, stopping where the model says gives a lower bound, and stopping with hindsight gives an
upper bound, since the sum contains the model's martingale.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import Seed, Stream, bridge, noises
from ...core.status import Status, first_failure, unless
from ...equation.dynamics import finite_derivatives
from ...equation.forward import exprel
from ...equation.problem import Problem, State, driver, heard, terminal
from ...runtime.fusion import copied
from ..linearised import implicit_share, in_domain, is_moderate, is_steered, linearise
from ..model.chart import likelihood
from ..model.slice import Model, evaluate
from ..mover import Steps
from ..plan.grid import Grid
from ..plan.needs import Needs
from ..scaling import finite, inverse
from ..softened import softened
from ..stopping import Moment, StoppingRule, stopping_rules
from .curvature import Traces, known_control, lure_control, path_signs, rademacher
from .strata import Strata

LONGEST = 4  # steps of the grid between two nodes of a walk


class Lanes(NamedTuple):
    """Which paths a batch walks.

    A lane takes the noise of path `before` until it reaches the node `branch`, and of path `after`
    from there. On arriving it gets the `kick`, and its sums start again. A plain path never
    branches; `probe` uses the rest.
    """

    before: Int[Array, " B"]
    after: Int[Array, " B"]
    branch: Int[Array, " B"]
    kick: Float[Array, "B q"]
    ends: Float[Array, "B q"] | None = None  # W_T/√T, if the noise is to be a bridge to it


class Flocks(NamedTuple):
    """Neighbouring lanes that start again from the first of them, on each exercise date."""

    size: int
    are_wanted: Bool[Array, ""]


class Node(NamedTuple):
    """A path at one time: the model's y and z there, and f linearised around them."""

    t: Scalar
    x: State
    y: Scalar
    z: Float[Array, " q"]
    f: Scalar
    f_y: Scalar
    theta: Float[Array, " q"]


class Sum(NamedTuple):
    """A correction to the model's value, and a control variate of mean zero for it."""

    plain: Scalar
    control: Scalar
    hedge: Scalar  # another, which `plain` is already net of

    def plus(self, gain: Scalar) -> "Sum":
        """The sum, with a gain that has no control."""
        return self._replace(plain=self.plain + gain)


class Walker(NamedTuple):
    """A lane's state: it has left `node` and arrived at x, where the model is yet to be asked."""

    node: Node
    x: State
    martingale: Sum  # what the step in between adds
    lure: Float[Array, " q"]  # of that step
    likelihood: Scalar
    discount: Scalar
    running: Sum
    lower: Sum  # where the model's rule stopped
    upper: Scalar  # the best stop so far
    stopped: Bool[Array, ""]
    start: Scalar  # the model's value at x0
    branch_node: Node
    branch_discount: Scalar
    fault: Int[Array, ""]


class Walked(NamedTuple):
    """Each lane's result. The `branch_` fields tell where it branched, and with what discount."""

    start: Float[Array, " B"]
    lower: Sum
    upper: Float[Array, " B"]
    end: Float[Array, "B d"]
    end_discount: Float[Array, " B"]
    branch_node: Node
    branch_discount: Float[Array, " B"]
    status: Int[Array, " B"]
    trail: Float[Array, "N+1 3"]  # the lanes' mean `Sum` and discount at each node


class Course(NamedTuple):
    """What every batch of a fresh pass shares."""

    problem: Problem
    model: Model
    grid: Grid
    needs: Needs
    seed: Seed
    traces: Traces | None  # None goes without the curvature controls
    hedged: bool = True  # whether Z·ΔW is subtracted

    def row(self, j: Array) -> Array:
        """The slice that serves for a node."""
        return j * (len(self.model.times) - 1) // (len(self.grid.times) - 1)


def walk(
    course: Course,
    lanes: Lanes,
    nodes: Bool[Array, " N+1"],
    flocks: Flocks | None = None,
    strata: Strata | None = None,
) -> Walked:
    """Walk the lanes over the marked nodes of the grid, adding up the increments in between."""
    problem, _, grid, needs, seed, traces, _ = course
    N, B, dtype = len(grid.times) - 1, len(lanes.before), problem.x0.dtype
    signs = None if traces is None else path_signs(problem, seed, lanes.after)

    def step(carry: tuple, k: Array) -> tuple[tuple, Array]:
        walkers, dw, j, count, ends, along, pieces = carry
        # One step more than the grid has, of length zero, asks the model at T.
        to = jnp.minimum(k, N)
        length = grid.times[to] - grid.times[to - 1]
        paths = jnp.where(k <= lanes.branch, lanes.before, lanes.after)
        noise = noises(seed, Stream.FRESH, paths, k, problem.audible, dtype)
        if ends is not None:
            share = length * inverse(grid.times[-1] - grid.times[to - 1])
            noise, ends = bridge(noise, ends, lax.stop_gradient(share))
        if strata is not None:
            noise, along = strata.step(grid.times, to, noise, along)
        dw += jnp.sqrt(length) * noise
        if pieces is not None:
            pieces = pieces.at[:, k - j - 1].set(jnp.sqrt(length) * noise)

        def visit(walkers: Walker, to: Array, dw: Array) -> Walker:
            each = functools.partial(_visit, course, j, to, count)
            return jax.vmap(each)(lanes, walkers, dw, pieces, signs)

        def gather_and_visit(turn: Array, before: Walker) -> Walker:
            """The first turn stays at the node, to settle the step that led there."""
            assert flocks is not None
            after = visit(before, jnp.where(turn == 0, j, to), jnp.where(turn == 0, 0.0, dw))
            gathered = functools.partial(_gathered, course, flocks.size, j, before, after)
            return lax.cond(turn == 0, gathered, lambda: after)

        def move() -> tuple:
            if flocks is None:
                moved = visit(walkers, to, dw)
            else:
                gathers = flocks.are_wanted & (grid.exercise[j] | (j == N))
                moved = lax.fori_loop(1 - gathers.astype(int), 2, gather_and_visit, walkers)
            return moved, jnp.zeros_like(dw), to, count + 1

        walkers, *rest = lax.cond(nodes[to], move, lambda: (walkers, dw, j, count))
        means = jnp.mean(jnp.stack([*walkers.running[:2], walkers.discount]), axis=1)
        return (walkers, *rest, ends, along, pieces), means

    zero, still = jnp.zeros(B, dtype), jnp.zeros((B, problem.q), dtype)
    x0, nothing = jnp.broadcast_to(problem.x0, (B, problem.d)), Sum(zero, zero, zero)
    node, going = Node(zero, x0, zero, still, zero, zero, still), jnp.zeros(B, bool)
    one, least, sound = zero + 1, zero - jnp.inf, jnp.zeros(B, jnp.int32)
    walkers = Walker(
        node, x0, nothing, still, one, one, nothing, nothing, least, going, zero, node, zero, sound
    )
    pieces = None if needs.substeps is None else jnp.zeros((B, LONGEST, problem.q), dtype)
    carry = walkers, still, jnp.int32(0), jnp.int32(0), lanes.ends, zero, pieces
    (last, *_), trail = lax.scan(jax.checkpoint(step), carry, jnp.arange(1, N + 2, dtype=jnp.int32))
    return Walked._make((*jax.vmap(functools.partial(_finish, problem))(last), trail))


def _visit(
    course: Course,
    j: Array,
    k: Array,
    count: Array,
    lane: Lanes,
    walker: Walker,
    dw: Array,
    pieces: Array | None,
    signs: Array | None,
) -> Walker:
    """Ask the model at node j, settle the step that led there, and move on to node k."""
    problem, model, grid, needs, _, traces, hedged = course
    t, x = grid.times[j], walker.x
    dt, row = grid.times[k] - t, course.row(j)
    problem = softened(problem, jnp.where(dt > 0, dt, t - walker.node.t))
    fitted, chart = model.slice(row), model.basis.chart
    is_lured = chart.value_gain is not None
    boldest = chart.boldest(model.slice(-2).y_range, grid.times[-1])
    kick = jnp.where(k == lane.branch, lane.kick, 0.0)
    dw, is_exact = dw + kick, problem.forward is not None and problem.forward.is_exact

    def ask(point: State) -> tuple[Array, tuple]:
        value, gradient, arguments = evaluate(model.basis, fitted, point)
        # An exact transition bends with σ(x) within a step, which Z·ΔW does not see.
        return problem.z(t, point if is_exact else x, gradient), (value, gradient, arguments)

    if signs is None:
        value, gradient, _ = evaluate(model.basis, fitted, x)
        z, control = problem.z(t, finite_derivatives(x), gradient), jnp.zeros_like(dt)
        lure = chart.lure(value, heard(problem, z), walker.lure, boldest)
    else:
        xi = jnp.sqrt(dt) * rademacher(signs, count)
        along = problem.diffuse(t, x, dw - xi)
        z, bend, (value, gradient, arguments) = jax.jvp(ask, (x,), (along,), has_aux=True)
        known = known_control(
            fitted, copied(jax.tree.map(lambda a: a[row], traces), row), arguments, dt, dw, xi
        )
        lure = chart.lure(value, heard(problem, z), walker.lure, boldest)
        if is_lured:
            known = known / chart.height(value)[1] + lure_control(lure, value, z, dw, xi)
        control = finite(jnp.sum(bend * (dw + xi)) / 2 + known)
    y, slope = in_domain(problem, fitted.y_range, t, x, value, z), z
    if is_steered(problem):  # any z in f's domain will do as the point to linearise at
        z = jnp.where(jnp.isnan(driver(problem, t, x, y, z)) & (j > 0), walker.node.z, z)
    # Where g is flat, z is exactly 0, and there |z|^1.5, say, has an infinite curvature.
    f = linearise(problem, t, x, *finite_derivatives((y, z)))
    node = Node(t, x, y, z, f.f, f.f_y, f.theta)

    walker = _settle(walker._replace(start=jnp.where(j == 0, y, walker.start)), node, j == 0)
    walker = walker._replace(fault=first_failure(walker.fault, _fault(node, k == j)))
    walker = _branch(walker, node, j == lane.branch)
    for rule in stopping_rules(problem):
        walker = _consider_stopping(
            rule, walker, node, fitted.moment(grid.exercise[j]), needs.floor
        )
    mover, drift = needs.mover(problem, course.seed, Stream.FRESH), node.theta + lure
    if pieces is None:
        x_next, shock = mover.step(t, x, dt, dw, drift)
    else:
        lengths = jnp.diff(grid.times.at[j + jnp.arange(LONGEST + 1)].get(mode="clip"))
        path = jnp.where(k <= lane.branch, lane.before, lane.after)
        x_next, shock = mover.across(
            Steps(path, j, k - j, lengths, pieces + kick[None], drift), t, x
        )
    # The share of the source that is taken at the step's start does not move with ΔW.
    settled = implicit_share(dt * f.f_y) * dt * exprel(dt * f.f_y) * problem.z(t, x, f.f_x)
    is_linear = pieces is None and (problem.forward is None or is_exact)
    in_chart = gradient / mover.chart.charted(x)[1]
    gain = jnp.sum(slope * dw) if is_linear else jnp.sum(in_chart * shock)
    if is_lured:
        gain -= value * jnp.sum(lure * dw)
        walker = walker._replace(lure=lure, likelihood=likelihood(lure, dt, dw - kick))
    hedge = gain - jnp.sum(lax.stop_gradient(settled) * dw) if hedged else jnp.zeros_like(dt)
    return walker._replace(node=node, x=x_next, martingale=Sum(-hedge, control, hedge))


def _settle(walker: Walker, new: Node, first: Array) -> Walker:
    """Add Γ·r for the step from `walker.node` to `new`."""
    old = walker.node
    dt = new.t - old.t
    s = dt * old.f_y
    implicit = implicit_share(s)
    odds = walker.likelihood
    source = dt * (implicit * old.f + (1 - implicit) * odds * new.f)
    pulled = dt * jnp.sum(old.theta * (old.z + odds * new.z)) / 2
    residual = jnp.where(first, 0.0, odds * new.y - old.y + source - pulled)
    weight = walker.discount * exprel(s)
    running = jax.tree.map(lambda a, b: a + walker.discount * b, walker.running, walker.martingale)
    return walker._replace(
        discount=odds * weight * (1 + (1 - implicit) * dt * new.f_y),
        running=running.plus(weight * residual),
    )


def _branch(walker: Walker, node: Node, here: Array) -> Walker:
    """Note where a probe branches, and start its sums again."""
    discount = jnp.where(walker.stopped, 0.0, walker.discount)
    zero = jnp.zeros_like(discount)
    anew = walker._replace(
        discount=zero + 1, running=Sum(zero, zero, zero), branch_node=node, branch_discount=discount
    )
    return _where(here, anew, walker)


def _consider_stopping(
    rule: StoppingRule, walker: Walker, node: Node, now: Moment, floor: Scalar
) -> Walker:
    payoff = rule.payoff(node.t, node.x)
    reward = walker.running.plus(walker.discount * (payoff - node.y))
    stop = ~walker.stopped & rule.stops(now, payoff, node.y)
    best = jnp.maximum(walker.upper, reward.plain - reward.control)
    upper = jnp.where(rule.may_stop(now) & ~(payoff <= floor), best, walker.upper)
    lower = _where(stop, reward, walker.lower)
    return walker._replace(lower=lower, upper=upper, stopped=walker.stopped | stop)


def _gathered(course: Course, size: int, j: Array, before: Walker, settled: Walker) -> Walker:
    """Each flock at its first lane's place, with the mean of what its lanes have gained."""
    problem, node = course.problem, settled.node
    now = course.model.slice(course.row(j)).moment(course.grid.exercise[j])
    excess = jnp.zeros_like(node.y)
    for rule in stopping_rules(problem):
        payoff = jax.vmap(rule.payoff)(node.t, node.x)
        excess = jnp.where(rule.stops(now, payoff, node.y), payoff - node.y, excess)
    excess *= settled.discount

    def shared(pick: Callable, lanes: Array) -> Array:
        return jnp.repeat(pick(lanes.reshape(-1, size, *lanes.shape[1:])), size, axis=0)

    gained = shared(
        lambda a: jnp.mean(a, 1), settled.running.plain - settled.running.control + excess
    )
    zero = jnp.zeros_like(gained)
    settled = settled._replace(
        running=Sum(gained - excess, zero, zero),
        lower=before.lower,
        upper=before.upper,
        stopped=before.stopped,
    )
    return jax.tree.map(functools.partial(shared, lambda a: a[:, 0]), settled)


def _finish(problem: Problem, walker: Walker) -> tuple:
    """One lane's part of `Walked`."""
    node = walker.node
    payoff = terminal(problem, node.x)
    # The model is g at T, so this term is zero; but it carries g's derivative in a parameter.
    held = walker.running.plus(walker.discount * (payoff - node.y))
    lower = _where(walker.stopped, walker.lower, held)
    upper = jnp.maximum(walker.upper, held.plain - held.control)
    discount = jnp.where(walker.stopped, 0.0, walker.discount)
    status = _status(walker.fault, payoff, lower.plain + upper)
    branch = walker.branch_node, walker.branch_discount
    return walker.start, lower, upper, node.x, discount, *branch, status


def _where(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), a, b)


def _fault(node: Node, is_last: Array) -> Int[Array, ""]:
    """A path that the model's own drift carries off has blown up, through no fault of μ or f."""
    is_sane = is_moderate(node.y, node.z)
    return first_failure(
        unless(jnp.isfinite(node.x), Status.NONFINITE_PATHS),
        unless(jnp.isfinite(node.y) | ~is_last, Status.NONFINITE_G),
        unless(jnp.isfinite(node.f) | ~is_sane, Status.NONFINITE_F),
        unless(jnp.isfinite(node.f + jnp.sum(node.theta**2)), Status.BLOW_UP),
    )


def _status(fault: Array, payoff: Scalar, total: Scalar) -> Int[Array, ""]:
    """The first thing to go wrong leaves its `fault`, and all else follows from it."""
    return first_failure(
        fault,
        unless(jnp.isfinite(payoff), Status.NONFINITE_G),
        unless(jnp.isfinite(total), Status.BLOW_UP),
    )
