"""The sweep of a system. A step is solved for all components at once, and then each is fitted."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Scalar

from ...core.paths import Step
from ...core.step import Expectation
from ...equation.dynamics import Noise, State
from ...equation.problem import Problem
from ...equation.system import component_numbers
from ...equation.traits import driver_reads
from ...runtime.arrays import xp
from ...runtime.forms import record
from ...runtime.kernels import each
from ..model.slice import Slice, evaluate, z_at
from ..sweep.guide import Guide
from ..sweep.lead import Trial
from ..sweep.sweep import Carry, Solved, Sweep
from .components import component_basis, in_turn
from .coupling import couple
from .targets import SystemPair, predict


class SystemGuide(Guide):
    """The particles follow the drift that the components share."""

    def of_model(self, k: Array, x: Float[Array, "M d"]) -> Float[Array, "M q"]:
        problem, t = self.basis.problem, self.times[k]

        def ask(row: tuple) -> tuple[Array, Array]:
            y, gradients, _ = evaluate(component_basis(self.basis, row[0]), row[1], x)
            return y, z_at(problem, t, x, gradients)

        y, z = in_turn(ask, (component_numbers(problem), self.slices.unpack(k)))
        return self.tamed(k, each(_theta, (problem, t), x, y.T, z.swapaxes(0, 1)))


class Carries(NamedTuple):
    """The components' carries, stacked."""

    each: Carry

    @property
    def slice(self) -> Any:
        return self.each.slice

    @property
    def steepness(self) -> Scalar:
        return self.each.steepness[0]

    @property
    def trial(self) -> Trial | None:
        return self.each.trial


@record
class SystemSweep(Sweep):
    """Its state is `Carries`."""

    def guide(self, *parts: Any) -> Guide:
        return SystemGuide(*super().guide(*parts))

    def begin(self, x: Float[Array, "M d"], start: Slice) -> Any:
        rows = component_numbers(self.basis.problem), start
        return Carries(in_turn(lambda row: self._component(row[0]).begin(x, row[1]), rows))

    def expect(self, problem: Problem, state: Any, step: Step) -> Expectation:
        carry = state.each._replace(theta=state.each.theta[0])
        pair = SystemPair(*self.pair(problem, carry, step))
        rows = self.particles, step.x, carry.missed_gradient.swapaxes(0, 1), carry.theta
        return self.checked(problem, pair, step, predict(pair, rows))

    def update(
        self, problem: Problem, state: Any, step: Step, expectation: Expectation, y: Array
    ) -> tuple[Any, tuple]:
        found, theta = expectation.extra, state.each.theta[0]
        if driver_reads(problem)["z"]:
            theta = each(_theta, (problem, step.t), step.x, y, expectation.z)
        values = y + xp.einsum("pij,jp->pi", found.carried, state.each.missed_value)
        columns = jax.tree.map(lambda a: a.swapaxes(0, 1), (y, values, found.gradient, found.z))

        def refit(row: tuple) -> tuple[Carry, tuple]:
            number, carry, (y, values, gradients, z) = row
            sweep, solved = self._component(number), Solved(y, values, gradients, 1 + 0 * y, theta)
            return sweep.refit(sweep.basis.problem, carry, step, expectation._replace(z=z), solved)

        carries, kept = in_turn(refit, (component_numbers(problem), state.each, columns))
        return Carries(carries), tuple(map(xp.max, kept))

    def _component(self, number: Array) -> Sweep:
        fields: dict[str, Any] = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(self)
        }
        return dataclasses.replace(Sweep(**fields), basis=component_basis(self.basis, number))


def _theta(problem: Problem, t: Scalar, x: State, y: Array, z: Array) -> Noise:
    return couple(problem, t, x, y, z).theta
