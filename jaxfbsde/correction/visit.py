"""A fresh path at one node: ask the model, settle the step that led there, and take the next.

In a system the discount is a matrix: dΓ = Γ·(∂f/∂y dt + (∂f/∂z − θ)·dW).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, Scalar

from ..dynamics.diffusion import Noise, State
from ..dynamics.outcome import Outcome, pulled_back
from ..equation.control.holding import holding
from ..equation.linearised import (
    Linearised,
    Matrix,
    coupling,
    identity,
    is_moderate,
    linearise,
    plausible,
    toward,
    truncate,
)
from ..equation.problem import Problem, obstacle
from ..equation.ramps import softened
from ..equation.schedules import depends_on_time, during
from ..equation.system import Slopes, Values, components, payoffs, slopes_of
from ..equation.traits import driver_reads, has_controlled_noise, has_jump_term, has_layer
from ..equation.transition import Increments, Transition, date_of
from ..model.importance import likelihood
from ..model.value import Continuation, Value, floor_before, stops
from ..runtime.loops import select
from ..scaling import finite, times
from ..status import Status, first_failure, unless
from .exercise import Exercise
from .lanes import Course, Departure, Lanes, Leg, Node, Sums, Walker
from .layer import in_layer
from .policy import policy_at
from .probes import probed_landing
from .variates import of_likelihood, rademacher, with_curvature


class Visit(NamedTuple):
    """What is the same at every node of one walk."""

    course: Course
    transition: Transition
    is_hedged: bool  # whether Z·ΔW is subtracted

    def starting(self, lane: Lanes) -> Walker:
        """A lane at x0."""
        problem = self.course.problem
        x, zero = problem.x0, jnp.zeros_like(problem.T)
        y, still = jnp.zeros(components(problem), x.dtype), jnp.zeros(problem.q, x.dtype)
        a = (
            problem.control.box.centre
            if problem.control and has_controlled_noise(problem)
            else None
        )
        node = Node(x, y, jnp.outer(y, still), zero if depends_on_time(problem) else None, a)
        sums, one = Sums(y, y, y, y), identity(y)
        exercise = None if problem.obstacle is None else Exercise(sums, zero != 0, y - jnp.inf, y)
        branched = None if lane.branch is None else (node, 0 * one)
        return Walker(
            x,
            self._pause(node, still),
            one,
            sums,
            jnp.stack([y] * 3),
            y,
            jnp.int32(0),
            exercise,
            branched,
        )

    def __call__(
        self,
        leg: Leg,
        decides: Array,
        lane: Lanes,
        walker: Walker,
        noise: Increments,
        signs: Noise | None,
    ) -> Walker:
        """A leg of length zero only settles the last step."""
        course, (t, fitted), last, dt = self.course, (leg.t, leg.fitted), walker.step, noise.dt
        stated = softened(course.problem, jnp.where(dt > 0, dt, last.dt))
        basis, reading = course.model.basis, last.start.reading
        if reading is not None:
            reading = jnp.where(
                dt > 0, self.transition.random_time(noise.path, leg.j, t, dt), reading
            )
        problem = during(stated, reading)
        earlier = holding(during(stated, last.start.reading), last.start.a)
        date = date_of(stated, t)
        (x, dated), policy = date(walker.x), None
        if has_controlled_noise(problem):
            policy = policy_at(Value(problem, basis, fitted, leg.is_date, None), leg, lane, x)
            problem, noise = holding(problem, policy.a), noise.times(policy.mirror)
        if lane.branch is not None:
            noise = noise.plus(kick := jnp.where(leg.k == lane.branch.node, lane.branch.kick, 0.0))

        xi = None if signs is None else jnp.sqrt(dt) * rademacher(signs, leg.number)
        (value, gradient, _), bend, known = with_curvature(problem, basis, leg, x, dt, noise.dw, xi)
        slopes = slopes_of(problem, t, x, gradient)
        usual = jnp.where(leg.j > 0, last.start.z, slopes)
        safe = jnp.clip(value, *fitted.y_range.T), usual
        limit = plausible(course.drift_squared, dt)
        y, share = truncate(problem, t, x, value, slopes, safe, limit, dt)
        node = arrived = Node(x, y, toward(usual, slopes, share), reading, policy and policy.a)
        f = before = linearise(problem, t, x, y, node.z, walker.discount)

        # The step that led here is settled ahead of the date, with the coefficients that it had.
        if problem.events is not None or reading is not None or policy is not None:
            y, ahead = (
                (y, gradient)
                if problem.events is None
                else pulled_back(date, walker.x, x, y, gradient)
            )
            z = toward(usual, slopes_of(earlier, t, walker.x, ahead), share)
            arrived = Node(walker.x, y, z, last.start.reading, node.a)
            before = linearise(earlier, t, walker.x, y, z)
            if reading is not None:  # under the earlier σ, z may be outside the domain of f
                z, before = select(jnp.any(jnp.isnan(before.f)), (node.z, f), (z, before))
                arrived = arrived._replace(z=z)
        fault = first_failure(
            walker.fault, dated.fault.astype(jnp.int32), _fault(node, f, leg.j == course.grid.N)
        )
        walker = _settled(walker, arrived, before, leg.j == 0)._replace(fault=fault)
        walker = _branched(walker, lane, leg, arrived)
        if problem.obstacle is not None:
            payoff = obstacle(earlier, t, walker.x)
            floor = floor_before(dated, fitted.y_range[:, 0])
            stop = stops(payoff, leg.is_date, floor, y)
            may_stop = leg.is_date & ~(payoff <= course.floor)
            walker = walker._replace(
                exercise=walker.exercise.at_node(walker, y, payoff, stop, may_stop, decides)
            )

        def depart() -> Walker:
            transition = self.transition.of(problem)
            weighted = last.weighted
            curvature = bend + known
            if course.importance is not None:
                weighted = course.importance.drift(problem, value, slopes, weighted)
                if xi is not None:
                    curvature = bend + known / basis.transform.height(value)[1]
                    curvature += of_likelihood(weighted, value, slopes, noise.dw, xi)
            implicit = f.implicit_share(dt) * dt
            arrival = transition.diffuse(noise, t, x, f.theta + weighted)
            source = implicit * f.f - dt / 2 * jnp.sum(node.z * f.theta, axis=-1)
            if has_layer(problem):
                source -= _unlived(arrival.outcome, dt, implicit, f, node.z)
            end, shock, outcome = transition.jump(arrival, noise, t, Continuation(basis, fitted))

            martingale, weight = jnp.sum(gradient * shock, axis=-1), jnp.ones_like(t)
            if course.importance is not None:
                martingale -= value * jnp.sum(weighted * noise.dw)
                weight = likelihood(
                    weighted, dt, noise.dw if lane.branch is None else noise.dw - kick
                )
            martingale = martingale if self.is_hedged else jnp.zeros_like(y)
            if policy is not None:
                curvature += policy.across(noise, node)
            gained = Sums(-martingale, finite(curvature), martingale, jnp.zeros_like(y))
            gained = in_layer(problem, t, node, dt, noise.dw, gained)
            if policy is not None:
                gained = policy.completed(gained, transition, leg, noise, node, gradient, weighted)
            if lane.branch is not None and lane.branch.lands is not None:
                landing = probed_landing(problem, transition.seed, lane.path, t + dt, end)[0]
                end = jnp.where(lane.branch.lands & (leg.k == lane.branch.node), landing, end)

            discount = walker.discount * dated.survival
            coupled = coupling(problem, t, x, node.y, node.z, f.theta, noise.dw)
            parts = weight * outcome.survival, source + weight * outcome.gain, coupled
            return walker._replace(
                x=end,
                step=Departure(node, dt, dt - implicit, f.theta, weighted, *parts),
                discount=times(discount, f.resolvent(implicit)),
                sums=jax.tree.map(lambda a, b: a + times(discount, b), walker.sums, gained),
                fault=first_failure(walker.fault, outcome.fault.astype(jnp.int32)),
            )

        return lax.cond(
            leg.k > leg.j, depart, lambda: walker._replace(step=self._pause(arrived, last.weighted))
        )

    def _pause(self, node: Node, weighted: Noise) -> Departure:
        """A step of length zero."""
        problem, zero, one = self.course.problem, jnp.zeros_like(node.y[0]), identity(node.y)
        survival = one if has_jump_term(problem) else zero + 1
        coupled = 0 * one if len(one) > 1 and driver_reads(problem)["z"] else None
        return Departure(
            node,
            zero,
            zero,
            jnp.zeros_like(weighted),
            weighted,
            survival,
            jnp.zeros_like(node.y),
            coupled,
        )


def _settled(walker: Walker, node: Node, f: Linearised, is_first: Array) -> Walker:
    """Add Γ·r for the step that led to the node, by the trapezoid rule."""
    start, dt, explicit, theta, _, survival, gain, coupled = walker.step
    source = explicit * f.f - dt / 2 * jnp.sum(node.z * theta, axis=-1)
    residual = (times(survival, node.y) - start.y) + (gain + times(survival, source))
    onward = identity(node.y) + explicit * f.f_y + (0.0 if coupled is None else coupled)
    sums = walker.sums.plus(times(walker.discount, jnp.where(is_first, 0.0, residual)))
    discount = times(walker.discount, times(survival, onward))
    return walker._replace(
        sums=sums,
        discount=discount,
        trail=jnp.stack([sums.plain, sums.curvature, discount[0]]),
        start=jnp.where(is_first, node.y, walker.start),
    )


def _unlived(walls: Outcome, dt: Scalar, implicit: Scalar, f: Linearised, z: Slopes) -> Values:
    """The trapezoid rule gives a path that ends half of the step, however long it lived."""
    of_f = implicit + (dt - implicit) * walls.survival - walls.lived
    return f.f * of_f - jnp.sum(z * f.theta, axis=-1) * (
        dt * (1 + walls.survival) / 2 - walls.lived
    )


def _branched(walker: Walker, lane: Lanes, leg: Leg, node: Node) -> Walker:
    """Note where a probe branches, and start its sums again."""
    if lane.branch is None:
        return walker
    anew = walker._replace(
        discount=identity(node.y),
        sums=jax.tree.map(jnp.zeros_like, walker.sums),
        branched=(node, _going_on(walker)),
    )
    walker = select((leg.j == lane.branch.node), anew, walker)
    if lane.branch.detour is None:
        return walker
    return walker._replace(
        discount=jnp.where(leg.t < lane.branch.detour.until, walker.discount, 0.0)
    )


def _going_on(walker: Walker) -> Matrix:
    """The discount, or zero once the rule has stopped the path."""
    return (
        walker.discount
        if walker.exercise is None
        else jnp.where(walker.exercise.has_stopped, 0.0, walker.discount)
    )


def _fault(node: Node, f: Linearised, is_last: Array) -> Int[Array, ""]:
    """A path that the model's own drift carries off has blown up, through no fault of μ or f."""
    return first_failure(
        unless(jnp.isfinite(node.x), Status.NONFINITE_PATHS),
        unless(jnp.isfinite(node.y) | ~is_last, Status.NONFINITE_G),
        unless(jnp.isfinite(f.f) | ~is_moderate(node.y, node.z), Status.NONFINITE_F),
        unless(jnp.isfinite(f.f + jnp.sum(f.theta**2)), Status.BLOW_UP),
    )


class Walked(NamedTuple):
    """A lane's result."""

    start: Values
    sums: Sums
    gap: Values  # between stopping with hindsight and by the model's rule
    end: State
    discount: Matrix  # at T
    branched: tuple[Node, Matrix] | None
    status: Int[Array, ""]


def finished(problem: Problem, walker: Walker) -> Walked:
    """That of a lane at T."""
    x, dated = date_of(problem, problem.T)(walker.x)
    payoff = dated.worth(payoffs(problem, x))
    # The model is g at T, so this term is zero; but it carries g's derivative in a parameter.
    sums = walker.sums.plus(times(walker.discount, payoff - walker.step.start.y))
    gap = jnp.zeros_like(payoff)
    if (exercise := walker.exercise) is not None:
        upper = jnp.maximum(exercise.upper, sums.net())
        sums = select(exercise.has_stopped, exercise.lower, sums)
        gap = upper - sums.net()
    status = first_failure(
        walker.fault,
        unless(jnp.isfinite(payoff), Status.NONFINITE_G),
        unless(jnp.isfinite(sums.plain + gap), Status.BLOW_UP),
    )
    discount = _going_on(walker) * dated.survival
    return Walked(walker.start, sums, gap, x, discount, walker.branched, status)
