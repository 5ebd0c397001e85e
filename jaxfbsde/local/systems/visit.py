"""A fresh path of a system from one node to the next.

It is the same Newton step as for one equation, but the discount is a matrix:

    dΓ = Γ·(∂f/∂y dt + (∂f/∂z − θ)·dW),    u(0, x0) = û(0, x0) + E Σ Γ_k·r_k + ….
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from ...core.elimination import eliminate
from ...core.noise import Stream
from ...core.status import first_failure
from ...equation.dynamics import Noise, State, finite_derivatives
from ...equation.problem import Problem, dynamics_of
from ...equation.schedules import depends_on_time, during
from ...equation.system import component, component_numbers, drivers
from ...equation.toll import Toll, free
from ...equation.traits import driver_reads
from ...runtime.arrays import xp
from ...runtime.kernels import brief
from ..linearised import has_jump_term
from ..model.features import Basis
from ..model.lookup import Lookup
from ..model.slice import Slice, evaluate
from ..mover import Arrival
from ..scaling import finite
from ..slopes import has_gradient
from ..tolls import passed_date
from ..verify.curvature import Traces, known_control, rademacher, with_bend
from ..verify.departure import Departure
from ..verify.incidents import forced_landing, with_jumps
from ..verify.layer import faded
from ..verify.visit import fault_at, final_status, where
from ..verify.walker import Lanes, Leg, Node, Sum, Terrain
from .components import component_basis
from .coupling import Coupling, Matrix, Values, couple, identity, in_domain, shared_drift, twist
from .jumps import Lookups, jumped

# The fields of a node that differ between components.
_ROWS = Node._make((None, None, 0, 0, 0, None, None, None, None))


class Discount(NamedTuple):
    """Γ, as the odds that the path has gone on, and a matrix."""

    odds: Scalar
    matrix: Matrix

    def __call__(self, values: Values) -> Values:
        return self.odds * jnp.sum(self.matrix * values[None], axis=1)


class SystemWalker(NamedTuple):
    """As `Walker`. In its nodes y, z and f have a row for each component, and `f_y` is a matrix."""

    node: Node
    x: State
    martingale: Sum
    twist: Matrix
    odds: Scalar  # of the last step
    tilt: Matrix | None  # its further weight, if the jumps have a term
    paid: Values
    discount: Discount
    running: Sum
    start: Values
    branch_node: Node
    branch_discount: Discount
    fault: Int[Array, ""]


class _Asked(NamedTuple):
    """One component's model at a node, after its date; and u and ∇u before that."""

    x: State
    toll: Toll
    y: Scalar
    gradient: State
    z: Noise
    control: Scalar
    before: tuple[Scalar, State]


def starting(problem: Problem, B: int) -> SystemWalker:
    """So many lanes at x0."""
    m, q, dtype = len(component_numbers(problem)), problem.q, problem.x0.dtype
    zero, none, square, z, theta = (
        xp.zeros((B, *shape), dtype) for shape in [(), (m,), (m, m), (m, q), (q,)]
    )
    x0, nothing = xp.broadcast_to(problem.x0, (B, problem.d)), Sum(none, none, none)
    node = Node(
        zero, x0, none, z, none, square, theta, None, zero if depends_on_time(problem) else None
    )
    one, sound = Discount(zero + 1, square + np.eye(m, dtype=dtype)[None]), xp.zeros(B, np.int32)
    tilt = one.matrix if has_jump_term(problem) else None
    return SystemWalker(
        node, x0, nothing, square, zero + 1, tilt, none, one, nothing, none, node, one, sound
    )


def visit(
    terrain: Terrain,
    lanes: Lanes,
    signs: Array | None,
    leg: Leg,
    walkers: SystemWalker,
    dw: Array,
    pieces: Array | None,
) -> tuple[SystemWalker, Float[Array, "3 m"]]:
    """The lanes at the leg's end, and a trail that leaves the level of the model as it is."""
    walkers = jax.vmap(functools.partial(_visit, terrain, leg))(lanes, walkers, dw, pieces, signs)
    return walkers, jnp.zeros((3, walkers.start.shape[1]), dw.dtype)


def _visit(
    terrain: Terrain,
    leg: Leg,
    lane: Lanes,
    walker: SystemWalker,
    dw: Noise,
    pieces: Array | None,
    signs: Noise | None,
) -> SystemWalker:
    reading, last = terrain.reading(lane, leg, walker.node), walker.node.reading
    earlier = during(terrain.problem, last)
    terrain = terrain._replace(problem=during(terrain.problem, reading))
    problem, (j, k, _, t, dt, *_), fitted = terrain.problem, leg, leg.fitted.unpack()
    numbers, kick = component_numbers(problem), jnp.where(k == lane.branch, lane.kick, 0.0)
    dw, pieces = dw + kick, None if pieces is None else pieces + kick[None]
    ask = functools.partial(_ask, terrain, leg, walker.x, dw, signs)
    asked: _Asked = jax.vmap(ask)(numbers, fitted, leg.traces)
    x, y = asked.x[0], in_domain(problem, fitted.y_range, t, asked.x[0], asked.y, asked.z)
    node, f = _node(problem, reading, t, x, y, asked.z)

    def on_arrival(x: State, y: Values, gradient: Array) -> Node:
        """With the coefficients of the step that led here."""
        z = jax.vmap(earlier.z, (None, None, 0))(t, finite_derivatives(x), gradient)
        return _node(earlier, last, t, x, y, z)[0]

    after = arrived = node if reading is None else on_arrival(x, y, asked.gradient)
    if problem.events is not None:
        before = functools.partial(on_arrival, walker.x, *asked.before)
        arrived = lax.cond(problem.events.fall_on(t), before, lambda: after)
    walker = _branch(_settle(walker, arrived, j == 0), arrived, j == lane.branch)
    y, z = finite_derivatives((y, node.z))
    node = node._replace(theta=shared_drift(problem, t, x, y, z, walker.discount.matrix))

    mover = terrain.needs.mover(problem, terrain.seed, Stream.FRESH)
    departure = Departure(problem, mover, lane, leg, x, dw, pieces, node.theta)
    move = jax.vmap(functools.partial(_move, terrain.basis, departure), (0, 0, _ROWS))
    arrivals: Arrival = move(numbers, fitted, node._replace(f_y=f.stiffest()))
    toll: Any = arrivals.toll
    x_next, tilt, odds = arrivals.x[0], None, toll.odds[0]
    if has_jump_term(problem):
        step = lane.path(k), j, t, dt, jnp.maximum(k - j, 1)
        models = Lookups(Lookup(terrain.basis, fitted))
        x_next, gain, tilt, fault = jumped(mover, models, x_next, *step)
        x_next = forced_landing(mover, lane, leg, x_next)
        toll = toll._replace(gain=toll.gain + odds * gain, fault=jnp.append(toll.fault, fault))
    faults = jnp.max(asked.toll.fault), fault_at(node, k == j), jnp.max(toll.fault)
    hedge = jnp.zeros_like(y)
    if terrain.hedged:
        gain = departure.gain(node.z, asked.gradient, arrivals.shock[0])
        hedge = gain - _settled(problem, node, f.implicit_share(dt) * dt, dw)
    control = asked.control
    if problem.boundary is not None and problem.boundary.has_layer:
        control = faded(control, dt, problem.boundary.nearest(dynamics_of(problem), t, x)[1])
    return walker._replace(
        node=node,
        x=x_next,
        martingale=Sum(-hedge, control, hedge),
        twist=twist(problem, t, x, y, z, node.theta, dw),
        odds=odds,
        tilt=tilt,
        paid=toll.gain,
        discount=walker.discount._replace(odds=walker.discount.odds * asked.toll.odds[0]),
        start=jnp.where(j == 0, arrived.y, walker.start),
        fault=first_failure(walker.fault, *(fault.astype(jnp.int32) for fault in faults)),
    )


def _node(
    problem: Problem, reading: Scalar | None, t: Scalar, x: State, y: Values, z: Array
) -> tuple[Node, Coupling]:
    f = couple(problem, t, x, *finite_derivatives((y, z)))
    return Node(t, x, y, z, f.f, f.f_y, f.theta, None, reading), f


def _ask(
    terrain: Terrain,
    leg: Leg,
    x: State,
    dw: Noise,
    signs: Noise | None,
    number: Array,
    fitted: Slice,
    traces: Traces | None,
) -> _Asked:
    problem, basis = component(terrain.problem, number), component_basis(terrain.basis, number)
    passed = None if problem.events is None else passed_date(problem, leg.t, x)
    x, toll = (x, free(x)) if passed is None else (passed.x, passed.toll)
    if signs is None or traces is None:
        found, control = evaluate(basis, fitted, x), jnp.zeros_like(leg.dt)
        z = problem.z(leg.t, finite_derivatives(x), found.gradient)
    else:
        xi = jnp.sqrt(leg.dt) * rademacher(signs, leg.number)
        found, z, bent = with_bend(problem, basis, fitted, leg.t, x, dw, xi)
        control = finite(bent + known_control(fitted, traces, found.arguments, leg.dt, dw, xi))
    before = found[:2] if passed is None else passed.before(*found[:2])
    return _Asked(x, toll, found.value, found.gradient, z, control, before)


def _move(basis: Basis, departure: Departure, number: Array, fitted: Slice, node: Node) -> Arrival:
    """The leg, with the toll of one component. All else is the same for each."""
    mover = departure.mover.for_component(number)
    model = Lookup(component_basis(basis, number), fitted)
    arrival = departure._replace(mover=mover).arrival()
    arrival = with_jumps(mover, model, departure.lane, departure.leg, node, arrival)
    return arrival._replace(toll=arrival.toll or free(node.x))


def _settled(problem: Problem, node: Node, weight: Scalar, dw: Noise) -> Values:
    """The share of the source that is taken at the step's start does not move with ΔW."""
    still, (t, x, y, z) = lax.stop_gradient((problem, node[:4]))

    def source(x: State) -> Values:
        return drivers(still, t, x, y, z)

    if not driver_reads(problem)["x"] or not has_gradient(lambda x: jnp.sum(source(x)), x):
        return jnp.zeros_like(y)
    change = jax.jvp(source, (x,), (lax.stop_gradient(weight * problem.diffuse(t, x, dw)),))[1]
    return finite(change)


def _settle(walker: SystemWalker, new: Node, first: Array) -> SystemWalker:
    """Add Γ·r for the step from `walker.node` to `new`."""
    old, odds, discount = walker.node, walker.odds, walker.discount
    dt, one = new.t - old.t, identity(old.y)
    implicit = Coupling(old.f, old.f_y, old.theta).implicit_share(dt)
    onward = one + (1 - implicit) * dt * new.f_y + walker.twist
    if (tilt := walker.tilt) is not None:
        new, onward = new._replace(y=tilt @ new.y, z=tilt @ new.z, f=tilt @ new.f), tilt @ onward
    source = dt * (implicit * old.f + (1 - implicit) * odds * new.f)
    pulled = dt * jnp.sum((old.z + odds * new.z) * old.theta[None], axis=1) / 2
    residual = jnp.where(first, 0.0, odds * new.y - old.y + source - pulled) + walker.paid
    weight = eliminate((one - implicit * dt * old.f_y).T, discount.matrix.T).T
    running = jax.tree.map(lambda a, b: a + discount(b), walker.running, walker.martingale)
    return walker._replace(
        running=running.plus(discount._replace(matrix=weight)(residual)),
        discount=Discount(odds * discount.odds, jnp.sum(weight[:, :, None] * onward[None], axis=1)),
    )


def _branch(walker: SystemWalker, node: Node, here: Array) -> SystemWalker:
    """Note where a probe branches, and start its sums again."""
    one = Discount(jnp.ones_like(node.t), identity(node.y))
    anew = walker._replace(
        discount=one,
        running=walker.running.cleared(),
        branch_node=node,
        branch_discount=walker.discount,
    )
    return where(here, anew, walker)


@brief
def finish(problem: Problem, walkers: SystemWalker) -> tuple:
    """The lanes' part of `Walked`."""
    return jax.vmap(functools.partial(_finish, problem))(walkers)


def _finish(problem: Problem, walker: SystemWalker) -> tuple:
    assert problem.system is not None
    node, discount = walker.node, walker.discount
    payoffs = problem.system.g(node.x).astype(node.x.dtype)
    # The model is g at T, so this term is zero; but it carries g's derivative in a parameter.
    held = walker.running.plus(discount(payoffs - node.y))
    status = final_status(walker.fault, payoffs, held.plain)
    branch = walker.branch_node, walker.branch_discount
    upper = held.plain - held.control
    return walker.start, held, upper, node.x, discount.odds * discount.matrix, *branch, status
