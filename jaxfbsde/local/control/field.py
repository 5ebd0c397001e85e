"""u(t, x) of a control problem, with its policy."""

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ...core.noise import seed_of
from ...equation.control.hamiltonian import Hamiltonian
from ...equation.control.holding import held_z
from ...equation.control.optimum import Vector
from ...equation.dynamics import State
from ...equation.traits import incidents
from ...results.field import SampledPaths
from ...runtime.refusal import NoDerivative, refuse_derivatives
from ..model.field import LocalField
from ..model.lookup import Arriving
from ..model.sampling import eventful_paths
from ..model.slice import Slice
from .policy import choice_at

_SEARCHED = (
    "This policy comes from a search, and has no derivative in t or x. Pass them through "
    "jax.lax.stop_gradient, or take a finite difference."
)


class ControlField(LocalField):
    """Its paths hold the policy's control over each step."""

    def control(self, t: Scalar, x: State) -> Vector:
        """On a date, x is the state after it. A search that fails gives NaN."""
        control = self.problem.control
        assert control is not None
        if control.form.moves_noise or not control.form.is_closed:
            t, x = refuse_derivatives((t, x), NoDerivative(_SEARCHED))
        if control.form.moves_noise:
            u = Arriving(self.problem, self.model.basis, self._slice(t), jnp.array(False), None)
            a, is_found, *_ = choice_at(u, t, x)
        else:
            a, is_found = Hamiltonian(control, t, x, self.going_on(t, x)[1]).best()
        return jnp.where(is_found, a, jnp.nan)

    def sample(self, key: Array, M: int) -> SampledPaths:
        paths = eventful_paths(self, seed_of(key), M, self.control)
        return paths if incidents(self.problem) else SampledPaths(*paths)

    def z(self, t: Scalar, x: State, gradient: State) -> Array:
        assert self.problem.control is not None
        if not self.problem.control.form.moves_noise:
            return super().z(t, x, gradient)
        return held_z(self.problem, t, self.control(t, x), x, gradient)

    def _slice(self, t: Scalar) -> Slice:
        """The nearest. One on a date holds only after it, and that at T only stands in for g."""
        model, (k, later) = self.model, self.bracket(t)
        is_ahead = (later > 0.5) & (k + 2 < len(model.times))
        if (events := self.problem.events) is not None:
            is_ahead &= ~events.fall_on(model.times[k + 1])
        return model.slice(jnp.where(is_ahead, k + 1, k))
