"""What a fresh path carries from node to node, and what it is told at each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from ...core.noise import Seed, Stream, of_stream, stratified
from ...equation.problem import Problem, State
from ..linearised import is_mended
from ..model.features import Basis
from ..packing import Packed
from ..plan.needs import Needs
from .curvature import Traces


class Detour(NamedTuple):
    """How a lane leaves its branch, if it holds a control."""

    nudge: Float[Array, "*B k"]  # added to the control
    tilt: Float[Array, "*B k"]  # added to the slope of H
    mirror: Float[Array, "*B"]  # ±1, the factor on the noise
    until: Float[Array, "*B"]  # the time at which its sums end; ∞ for a lane that takes no detour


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
    is_counted: Bool[Array, " B"]  # or only there to fill the batch
    ends: Float[Array, "B q"] | None = None  # W_T/√T, if the noise is to be a bridge to it
    lands: Bool[Array, " B"] | None = None  # whether it is made to jump on reaching the branch
    detour: Detour | None = None

    def path(self, k: Array) -> Int[Array, " B"]:
        """Whose noise it takes on the way to node k."""
        return jnp.where(k <= self.branch, self.before, self.after)


class Node(NamedTuple):
    """A path at one time: the model's y and z there, and f linearised around them."""

    t: Scalar
    x: State
    y: Scalar
    z: Float[Array, " q"]
    f: Scalar
    f_y: Scalar
    theta: Float[Array, " q"]
    a: Float[Array, " k"] | None = None  # the control that it holds from there
    reading: Scalar | None = None  # the time at which the coefficients were read, if that matters


class Sum(NamedTuple):
    """A correction to the model's value, and a control variate of mean zero for it."""

    plain: Scalar
    control: Scalar
    hedge: Scalar  # another, which `plain` is already net of
    mended: Scalar | None = None  # what `plain` has lost for the steps' errors in a wall's layer

    def plus(self, gain: Scalar) -> "Sum":
        """The sum, with a gain that has no control."""
        return self._replace(plain=self.plain + gain)

    def cleared(self) -> "Sum":
        """Zero in each of its parts."""
        return jax.tree.map(jnp.zeros_like, self)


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
    paid: Scalar | None = None  # by the walls and the jumps of the last step


class Terrain(NamedTuple):
    """What is the same at every node."""

    problem: Problem
    basis: Basis
    needs: Needs
    seed: Seed
    boldest: Scalar  # lure
    drift_squared: Scalar  # as in `Swept`
    hedged: bool  # whether Z·ΔW is subtracted
    strata: ArrayLike  # of the times at which a group of paths reads the coefficients of a step

    def reading(self, lane: Lanes, leg: "Leg", last: Node) -> Scalar | None:
        """A random time within the leg. One of no length keeps that of the last."""
        if last.reading is None:
            return None
        seed = of_stream(self.seed, Stream.READINGS)
        share = stratified(seed, lane.path(leg.k), leg.j, self.strata, leg.dt.dtype)
        return jnp.where(leg.dt > 0, leg.t + share * leg.dt, last.reading)


class Leg(NamedTuple):
    """From node j to node k."""

    j: Int[Array, ""]
    k: Int[Array, ""]
    number: Int[Array, ""]  # how many legs came before
    t: Scalar
    dt: Scalar
    is_date: Bool[Array, ""]  # at its start
    lengths: Float[Array, " steps"] | None  # of the steps of the grid from there, if they are cut
    fitted: Packed  # the slice there
    traces: Traces | None  # None goes without the curvature controls
    stays: Bool[Array, ""] | None = None  # it only settles the last step, and leaves the date ahead
    ahead: Packed | None = None  # the slice at its end, if a path holds a control


def no_sum(problem: Problem, zero: Array) -> Sum:
    """With the parts that the problem needs."""
    return Sum(zero, zero, zero, zero if is_mended(problem) else None)
