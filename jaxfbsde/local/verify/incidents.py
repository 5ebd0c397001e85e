"""A fresh path at a date, and at the walls and the jumps of a leg."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ...core.noise import Seed, Stream, of_stream, threefry
from ...core.status import first_failure
from ...equation.dynamics import finite_derivatives
from ...equation.keys import twins
from ...equation.problem import Problem, State
from ...equation.toll import Toll
from ...equation.walls import landed_within
from ..linearised import implicit_share, linearise
from ..model.lookup import Lookup
from ..mover import Arrival, Mover
from ..tolls import Passed
from .walker import Lanes, Leg, Node, Walker


def node_at(problem: Problem, like: Node, x: State, y: Scalar, gradient: State) -> Node:
    """Another node of the same time, with f linearised there."""
    z = problem.z(like.t, finite_derivatives(x), gradient)
    f = linearise(problem, like.t, x, *finite_derivatives((y, z)))
    return like._replace(x=x, y=y, z=z, f=f.f, f_y=f.f_y, theta=f.theta)


def before_date(problem: Problem, passed: Passed, x: State, after: Node, gradient: State) -> Node:
    """The node as a path reaches it, at x. The model holds only on the other side of a date."""
    assert problem.events is not None

    def before() -> Node:
        return node_at(problem, after, x, *passed.before(after.y, gradient))

    return lax.cond(problem.events.fall_on(after.t), before, lambda: after)


def after_leg(
    walker: Walker, mover: Mover, model: Lookup, lane: Lanes, leg: Leg, node: Node, arrival: Arrival
) -> tuple[Walker, Arrival]:
    """Take the leg's jumps, and note the toll of those and of the walls."""
    arrival = with_jumps(mover, model, lane, leg, node, arrival)
    if (toll := arrival.toll) is None:
        return walker, arrival
    return faulted(walker._replace(likelihood=toll.odds, paid=toll.gain), toll), arrival


def with_jumps(
    mover: Mover, model: Lookup, lane: Lanes, leg: Leg, node: Node, arrival: Arrival
) -> Arrival:
    """After the leg's jumps. The toll holds all that the trapezoid rule misses."""
    (j, k, _, t, dt, *_), unsettled = leg, jnp.zeros_like(leg.dt)
    if arrival.toll is not None:
        # The trapezoid rule gives a path that ends half of the step, however long it lived.
        odds, lived, share = arrival.toll.odds, arrival.toll.lived, implicit_share(dt * node.f_y)
        unsettled = node.f * (lived - dt * (share + (1 - share) * odds))
        unsettled -= jnp.sum(node.theta * node.z) * (lived - dt * (1 + odds) / 2)
    merged = jnp.maximum(k - j, 1)
    arrival = mover.jump(arrival, lane.path(k), j, t, dt, model=model, merged=merged)
    arrival = arrival._replace(x=forced_landing(mover, lane, leg, arrival.x))
    if (toll := arrival.toll) is None:
        return arrival
    return arrival._replace(toll=toll._replace(gain=toll.gain + unsettled))


def forced_landing(mover: Mover, lane: Lanes, leg: Leg, x: State) -> State:
    """x, unless the lane is a probe's and is made to jump at the end of this leg."""
    if lane.lands is None or mover.problem is None or mover.problem.jumps is None:
        return x
    landing = probed_landing(mover.problem, mover.seed, lane.before, leg.t + leg.dt, x)[0]
    return jnp.where(lane.lands & (leg.k == lane.branch) & (leg.k > leg.j), landing, x)


def probed_landing(
    problem: Problem, seed: Seed, path: Array, t: Scalar, x: State
) -> tuple[State, Toll, Scalar]:
    """The jump that a probe is made to take: its landing, the toll of the walls, and the rate."""
    assert problem.jumps is not None
    words = threefry(of_stream(seed, Stream.TRIES), path.astype(jnp.uint32), jnp.uint32(0))
    landing, rate = problem.jumps.draw(twins(jnp.stack(words))[0], t, x)
    return *landed_within(problem.boundary, t, x, landing), rate


def faulted(walker: Walker, toll: Toll) -> Walker:
    """The walker, with the toll's fault unless it has one."""
    return walker._replace(fault=first_failure(walker.fault, toll.fault.astype(jnp.int32)))
