"""A fresh path from one node to the next: a Newton step on the PDE, taken by Monte Carlo.

Let û be the model, and r_k what it leaves of the backward equation over step k. Under the drift
μ + σ·∂f/∂z, and with the discount Γ = exp ∫ ∂f/∂y,

    u(0, x0) = û(0, x0) + E Σ Γ_k·r_k + (terms of second order in u − û).

The paths know nothing of the fit, so their spread is an honest measure of the sampling error. With
an obstacle, stopping where the model says gives a lower bound, and stopping with hindsight gives an
upper bound, since the sum contains the model's martingale.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from ...core.noise import Stream
from ...core.status import Status, first_failure, unless
from ...equation.control.holding import holding
from ...equation.dynamics import finite_derivatives
from ...equation.forward import exprel
from ...equation.problem import Problem, driver, heard, terminal
from ...equation.schedules import depends_on_time, during
from ...equation.traits import has_controlled_noise, incidents
from ...runtime.arrays import xp
from ...runtime.kernels import brief
from ..control.holder import holder_at
from ..linearised import implicit_share, in_domain, is_moderate, is_steered, linearise, tamed_slope
from ..model.chart import likelihood
from ..model.lookup import Arriving, Lookup
from ..model.slice import evaluate
from ..scaling import finite
from ..softened import softened
from ..stopping import Moment, StoppingRule, stopping_rules
from ..tolls import passed_date
from .curvature import known_control, lure_control, rademacher, with_bend
from .departure import Departure
from .incidents import after_leg, before_date, faulted, node_at
from .layer import in_layer
from .walker import Lanes, Leg, Node, Sum, Terrain, Walker, no_sum


def starting(problem: Problem, B: int) -> Walker:
    """So many lanes at x0."""
    zero, still = xp.zeros(B, problem.x0.dtype), xp.zeros((B, problem.q), problem.x0.dtype)
    x0, nothing = xp.broadcast_to(problem.x0, (B, problem.d)), no_sum(problem, zero)
    node, going = Node(zero, x0, zero, still, zero, zero, still), xp.zeros(B, bool)
    if problem.control is not None and has_controlled_noise(problem):
        node = node._replace(a=zero[:, None] + xp.asarray(problem.control.box.centre)[None])
    node = node._replace(reading=zero) if depends_on_time(problem) else node
    one, least, sound = zero + 1, zero - xp.inf, xp.zeros(B, np.int32)
    walker = Walker(
        node, x0, nothing, still, one, one, nothing, nothing, least, going, zero, node, zero, sound
    )
    return walker._replace(paid=zero if incidents(problem) else None)


def visit(
    terrain: Terrain,
    lanes: Lanes,
    signs: Array | None,
    leg: Leg,
    walkers: Walker,
    dw: Array,
    pieces: Array | None,
) -> tuple[Walker, Float[Array, "3"]]:
    """The lanes at the leg's end; and the sums of their `Sum` and discount at its start."""
    walkers = jax.vmap(functools.partial(_visit, terrain, leg))(lanes, walkers, dw, pieces, signs)
    parts = jnp.stack([*walkers.running[:2], walkers.discount])
    return walkers, jnp.sum(parts, axis=1, where=lanes.is_counted[None])


def _visit(
    terrain: Terrain,
    leg: Leg,
    lane: Lanes,
    walker: Walker,
    dw: Array,
    pieces: Array | None,
    signs: Array | None,
) -> Walker:
    """Ask the model at node j, settle the step that led there, and move on to node k."""
    problem, basis, needs, seed, boldest, drift_squared, hedged, _ = terrain
    j, k, number, t, dt, is_date, _, packed, traces, stays, _ = leg
    problem = softened(problem, jnp.where(dt > 0, dt, t - walker.node.t))
    reading = terrain.reading(lane, leg, walker.node)
    problem, before = during(problem, reading), during(problem, walker.node.reading)
    x, fitted, chart = walker.x, packed.unpack(), basis.chart
    passed = None if problem.events is None else passed_date(problem, t, x)
    x = x if passed is None else passed.x
    is_lured, holder = basis.luring.value_gain is not None, None
    if lane.detour is not None:
        u = Arriving(problem, basis, fitted, is_date, None)
        holder = holder_at(u, t, x, lane.detour, (j == lane.branch) & (lane.detour.until < jnp.inf))
        mirror = jnp.where(holder.turns, lane.detour.mirror, 1.0)
        problem, before = holding(problem, holder.a), holding(before, walker.node.a)
        dw, pieces = mirror * dw, None if pieces is None else mirror * pieces
    kick = jnp.where(k == lane.branch, lane.kick, 0.0)
    dw = dw + kick
    if signs is None or traces is None:
        value, gradient, _ = evaluate(basis, fitted, x)
        z, control = problem.z(t, finite_derivatives(x), gradient), jnp.zeros_like(dt)
        lure = basis.luring.lure(value, heard(problem, z), walker.lure, boldest)
    else:
        xi = jnp.sqrt(dt) * rademacher(signs, number)
        (value, gradient, arguments), z, bent = with_bend(problem, basis, fitted, t, x, dw, xi)
        known = known_control(fitted, traces, arguments, dt, dw, xi)
        lure = chart.lure(value, heard(problem, z), walker.lure, boldest)
        if is_lured:
            known = known / chart.height(value)[1] + lure_control(lure, value, z, dw, xi)
        control = finite(bent + known)
    y, slope = in_domain(problem, fitted.y_range, t, x, value, z), z
    if is_steered(problem):  # any z in f's domain will do as the point to linearise at
        last = jnp.where(j > 0, walker.node.z, z)
        z = tamed_slope(functools.partial(driver, problem, t, x, y), z, last, drift_squared, dt)
    # Where g is flat, z is exactly 0, and there |z|^1.5, say, has an infinite curvature.
    f = linearise(problem, t, x, *finite_derivatives((y, z)))
    node = start = arrived = Node(t, x, y, z, f.f, f.f_y, f.theta, holder and holder.a, reading)
    # The step that led here is settled with the coefficients and the control that it had.
    if reading is not None:
        arrived = node_at(before, node._replace(reading=walker.node.reading), x, y, gradient)
        arrived = where(jnp.isnan(arrived.f), node, arrived)  # its z is outside f's domain
    elif holder is not None:
        arrived = node._replace(f=driver(before, t, x, y, z))

    if passed is not None:
        arrived = before_date(before, passed, walker.x, arrived, gradient)
    walker = walker._replace(start=jnp.where(j == 0, arrived.y, walker.start))
    walker = _settle(walker, arrived, j == 0)
    walker = walker if passed is None else faulted(walker, passed.toll)
    walker = walker._replace(fault=first_failure(walker.fault, fault_at(node, k == j)))
    walker = _branch(walker, arrived, j == lane.branch)
    if lane.detour is not None:
        walker = walker._replace(discount=jnp.where(t < lane.detour.until, walker.discount, 0.0))
    for rule in stopping_rules(before):
        now = fitted.moment(is_date)
        now = now if passed is None else passed.moment(now)
        walker = _consider_stopping(rule, walker, arrived, now, needs.floor)

    mover, drift = needs.mover(problem, seed, Stream.FRESH), node.theta + lure
    pieces = None if pieces is None else pieces + kick[None]
    departure = Departure(problem, mover, lane, leg, x, dw, pieces, drift)
    arrival = departure.arrival()
    if walker.paid is not None:
        walker, arrival = after_leg(walker, mover, Lookup(basis, fitted), lane, leg, node, arrival)
    x_next, shock, _ = arrival
    if passed is not None:
        onward = node, x_next, walker.discount * passed.toll.odds
        if stays is not None:
            onward = where(stays, (arrived, walker.x, walker.discount), onward)
        node, x_next, discount = onward
        walker = walker._replace(discount=discount)
    # The share of the source that is taken at the step's start does not move with ΔW.
    settled = implicit_share(dt * f.f_y) * dt * exprel(dt * f.f_y) * problem.z(t, x, f.f_x)
    gain = departure.gain(slope, gradient, shock)
    if is_lured:
        gain -= value * jnp.sum(lure * dw)
        walker = walker._replace(lure=lure, likelihood=likelihood(lure, dt, dw - kick))
    hedge = gain - jnp.sum(lax.stop_gradient(settled) * dw) if hedged else jnp.zeros_like(dt)
    control = control if holder is None else holder.across(dt, dw, z)
    martingale = in_layer(problem, start, dt, dw, Sum(-hedge, control, hedge))
    if holder is not None:
        martingale = holder.completed(martingale, departure, start, gradient)
    return walker._replace(node=node, x=x_next, martingale=martingale)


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
    residual = residual if walker.paid is None else residual + walker.paid
    weight = walker.discount * exprel(s)
    running = jax.tree.map(lambda a, b: a + walker.discount * b, walker.running, walker.martingale)
    return walker._replace(
        discount=odds * weight * (1 + (1 - implicit) * dt * new.f_y),
        running=running.plus(weight * residual),
    )


def _branch(walker: Walker, node: Node, here: Array) -> Walker:
    """Note where a probe branches, and start its sums again."""
    discount = jnp.where(walker.stopped, 0.0, walker.discount)
    one, nothing = jnp.ones_like(discount), walker.running.cleared()
    anew = walker._replace(
        discount=one, running=nothing, branch_node=node, branch_discount=discount
    )
    return where(here, anew, walker)


def _consider_stopping(
    rule: StoppingRule, walker: Walker, node: Node, now: Moment, floor: Scalar
) -> Walker:
    payoff = rule.payoff(node.t, node.x)
    reward = walker.running.plus(walker.discount * (payoff - node.y))
    stop = ~walker.stopped & rule.stops(now, payoff, node.y)
    best = jnp.maximum(walker.upper, reward.plain - reward.control)
    upper = jnp.where(rule.may_stop(now) & ~(payoff <= floor), best, walker.upper)
    lower = where(stop, reward, walker.lower)
    return walker._replace(lower=lower, upper=upper, stopped=walker.stopped | stop)


def gathered(problem: Problem, size: int, now: Moment, before: Walker, settled: Walker) -> Walker:
    """Each flock at its first lane's place, with the mean of what its lanes have gained."""

    def gain_by_stopping(node: Node) -> Scalar:
        excess = jnp.zeros_like(node.y)
        here = now if problem.events is None else passed_date(problem, now.t, node.x).moment(now)
        for rule in stopping_rules(during(problem, node.reading)):
            payoff = rule.payoff(node.t, node.x)
            excess = jnp.where(rule.stops(here, payoff, node.y), payoff - node.y, excess)
        return excess

    excess = settled.discount * jax.vmap(gain_by_stopping)(settled.node)

    def shared(pick: Callable, lanes: Array) -> Array:
        return jnp.repeat(pick(lanes.reshape(-1, size, *lanes.shape[1:])), size, axis=0)

    gained = shared(
        lambda a: jnp.mean(a, 1), settled.running.plain - settled.running.control + excess
    )
    settled = settled._replace(
        running=settled.running.cleared().plus(gained - excess),
        lower=before.lower,
        upper=before.upper,
        stopped=before.stopped,
    )
    return jax.tree.map(functools.partial(shared, lambda a: a[:, 0]), settled)


@brief
def finish(problem: Problem, walkers: Walker) -> tuple:
    """The lanes' part of `Walked`."""
    return jax.vmap(functools.partial(_finish, problem))(walkers)


def _finish(problem: Problem, walker: Walker) -> tuple:
    node = walker.node
    payoff = terminal(problem, node.x)
    # The model is g at T, so this term is zero; but it carries g's derivative in a parameter.
    held = walker.running.plus(walker.discount * (payoff - node.y))
    lower = where(walker.stopped, walker.lower, held)
    upper = jnp.maximum(walker.upper, held.plain - held.control)
    discount = jnp.where(walker.stopped, 0.0, walker.discount)
    status = final_status(walker.fault, payoff, lower.plain + upper)
    branch = walker.branch_node, walker.branch_discount
    return walker.start, lower, upper, node.x, discount, *branch, status


def where(condition: Array, a: Any, b: Any) -> Any:
    """One of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), a, b)


def fault_at(node: Node, is_last: Array) -> Int[Array, ""]:
    """A path that the model's own drift carries off has blown up, through no fault of μ or f."""
    is_sane = is_moderate(node.y, node.z)
    return first_failure(
        unless(jnp.isfinite(node.x), Status.NONFINITE_PATHS),
        unless(jnp.isfinite(node.y) | ~is_last, Status.NONFINITE_G),
        unless(jnp.isfinite(node.f) | ~is_sane, Status.NONFINITE_F),
        unless(jnp.isfinite(node.f + jnp.sum(node.theta**2)), Status.BLOW_UP),
    )


def final_status(fault: Array, payoff: Scalar, total: Scalar) -> Int[Array, ""]:
    """The first thing to go wrong leaves its `fault`, and all else follows from it."""
    return first_failure(
        fault,
        unless(jnp.isfinite(payoff), Status.NONFINITE_G),
        unless(jnp.isfinite(total), Status.BLOW_UP),
    )
