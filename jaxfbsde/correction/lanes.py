"""What a batch of fresh paths shares, what each of its lanes is told, and what it carries."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from ..dynamics.diffusion import Noise, State
from ..equation.control.optimum import Vector
from ..equation.linearised import Matrix
from ..equation.problem import Problem
from ..equation.system import Slopes, Values
from ..equation.transition import Resolution, Transition
from ..model.importance import Importance
from ..model.slice import Model, Slice
from ..noise import Seed, Stream, strata_for
from ..plan.grid import Grid
from .strata import Layout
from .variates import Traces


class Course(NamedTuple):
    """What all the batches of a run share."""

    problem: Problem
    model: Model
    grid: Grid
    thinned: Grid  # of the model
    resolution: Resolution
    importance: Importance | None
    drift_squared: Scalar  # the particles' mean of |∂f/∂z|², at the step where that is largest
    floor: Scalar  # as in the `Pilot`
    traces: Traces | None  # None goes without the control variates for curvature
    layout: Layout

    def transition(self, seed: Seed, paths: ArrayLike) -> Transition:
        """That of so many fresh paths."""
        given = self.problem, self.resolution, seed, Stream.FRESH, strata_for(paths)
        return Transition(*given, self.model.basis.transform.slopes())


class Detour(NamedTuple):
    """How a lane leaves its branch, if it holds a control."""

    nudge: Float[Array, "*B k"]  # added to the control
    tilt: Float[Array, "*B k"]  # added to the slope of H
    mirror: Float[Array, "*B"]  # ±1, the factor on the noise
    until: Float[Array, "*B"]  # the time at which its sums end; ∞ for a lane that takes no detour


class Branch(NamedTuple):
    """Where a lane parts from its neighbours. Its sums start again there."""

    node: Int[Array, "*B"]  # −1 for a plain path
    path: Int[Array, "*B"]  # whose noise it takes from there
    kick: Float[Array, "*B q"]  # added to the noise on the way there
    lands: Bool[Array, "*B"] | None  # whether it is made to jump on arriving
    detour: Detour | None


class Lanes(NamedTuple):
    """Which paths a batch walks."""

    path: Int[Array, "*B"]
    is_counted: Bool[Array, "*B"]  # in the mean at each node
    branch: Branch | None = None  # if the batch may hold probes

    def path_to(self, k: Array) -> Int[Array, "*B"]:
        """Whose noise it takes on the way to node k."""
        return (
            self.path
            if self.branch is None
            else jnp.where(k <= self.branch.node, self.path, self.branch.path)
        )


class Leg(NamedTuple):
    """From node j to node k."""

    j: Int[Array, ""]
    k: Int[Array, ""]
    number: Int[Array, ""]  # how many legs came before
    t: Scalar
    is_date: Bool[Array, ""]  # for exercise, at its start
    fitted: Slice  # there
    traces: Traces | None
    ahead: Slice | None  # at its end, if a path holds a control


class Node(NamedTuple):
    """A path at one time, and the model's y and z there."""

    x: State
    y: Values
    z: Slopes
    reading: Scalar | None  # the time at which the coefficients are read, if that matters
    a: Vector | None  # the control that it holds from there


class Sums(NamedTuple):
    """A correction to the model's value, and two control variates of mean zero for it."""

    plain: Values
    curvature: Values
    martingale: Values  # Z·ΔW, which `plain` is already net of
    layer: Values  # the error of the steps in a boundary layer, which it is net of too

    def plus(self, gain: Values) -> "Sums":
        """With a gain that has no control variate."""
        return self._replace(plain=self.plain + gain)

    def net(self) -> Values:
        """Of both control variates."""
        return self.plain - self.curvature


class Departure(NamedTuple):
    """A step that has been taken, and is to be settled when the model is asked at its end."""

    start: Node
    dt: Scalar
    explicit: Scalar  # the weight of f at its end
    theta: Noise  # ∂f/∂z
    weighted: Noise  # the drift of importance sampling
    survival: Array
    gain: Values  # all of the residual that is known at its start, but for −y
    coupling: Matrix | None


class Walker(NamedTuple):
    """A lane that has arrived at x, where the model is yet to be asked."""

    x: State
    step: Departure
    discount: Matrix  # Γ
    sums: Sums
    trail: Float[Array, "3 m"]  # the first two sums and Γ at the last node, before it set out again
    start: Values  # the model's value at x0
    fault: Int[Array, ""]
    exercise: Any  # an `Exercise`, if there is an obstacle
    branched: tuple[Node, Matrix] | None  # where, and with what discount
