"""u(t, x) of a system, from the field of each component."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Bool, Float, Scalar

from ...equation.dynamics import State
from ...equation.system import component_numbers
from ...results.field import SampledPaths
from ..model.field import LocalField
from .components import component_model


class SystemField(LocalField):
    """Each answer has a row for every component."""

    def at(self, t: Scalar, x: State) -> tuple[Float[Array, " m"], Float[Array, "m d"]]:
        return self._each(lambda field: field.at(t, x))

    def covers(self, t: Scalar, x: State) -> Bool[Array, ""]:
        return self._each(lambda field: field.covers(t, x)).all()

    def sample(self, key: Array, M: int) -> SampledPaths:
        each = self._each(lambda field: field.sample(key, M))
        first: SampledPaths = jax.tree.map(lambda rows: rows[0], each)
        return first._replace(y=each.y.transpose(1, 2, 0), z=each.z.transpose(1, 2, 0, 3))

    def _each(self, ask: Callable[[LocalField], Any]) -> Any:
        def one(number: Array) -> Any:
            model = component_model(self.model, number)
            return ask(LocalField(model, self.correction[number], self.checks))

        return jax.vmap(one)(component_numbers(self.problem))
