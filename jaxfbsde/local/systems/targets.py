"""What the next slices of a system predict for u and ∇u at one particle.

One pair of steps serves all components. It carries each as it would a solution of the linear
equation. The source F = f − z·θ then couples them, by a trapezoid rule.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ...core.elimination import eliminate
from ...equation.dynamics import Noise, State
from ...equation.problem import Problem, altered
from ...equation.system import component, component_numbers, drivers
from ...equation.traits import driver_reads
from ...runtime.kernels import Batched
from ..linearised import has_jump_term, is_moderate, tamed
from ..model.slice import Slice
from ..scaling import finite
from ..slopes import has_gradient
from ..sweep.targets import Carried, Pair, Particle, Prediction, particles_of
from .components import component_basis
from .coupling import Coupling, Values, couple, identity, in_domain, twist
from .jumps import Lookups, jumped


class _NoDriver(NamedTuple):
    def __call__(self, t: Scalar, *_: Array) -> Scalar:
        return jnp.zeros_like(t)


class _End(NamedTuple):
    """The source at one end of the pair."""

    coupling: Coupling
    value: Values
    slope: Float[Array, "m d"]  # in x alone
    y: Values
    z: Float[Array, "m q"]


class SystemPair(Pair):
    """`later` is a stack of slices. In a `Prediction`, `carried` is a matrix."""

    def _from_pair(self, particle: Particle, theta: Noise) -> Prediction:
        problem, t, dt, (_, x, dw, missed) = self.problem, self.t, self.dt, particle
        theta = tamed(theta, self.drift_squared, self.length)

        def carried(number: Array, later: Slice) -> Any:
            return self._component(number, later).carry(particle, theta)

        found = jax.vmap(carried)(component_numbers(problem), self.later)
        found = self._with_coupled_jumps(particle, found) if has_jump_term(problem) else found
        ends, odds, lived = found.ends[0], found.odds[0], found.lived[0]
        at_end = jax.vmap(self._at_end, (0, 1, 1, None))(ends, found.y, found.gradients, theta)
        f: Coupling = jax.tree.map(lambda both: jnp.mean(both, axis=0), at_end.coupling)
        implicit = f.implicit_share(dt) * dt
        explicit = lived - implicit  # a path that ends has no source after that

        one, grown = identity(f.f), (dt - implicit) * jnp.mean(odds) * f.f_y
        gradient = found.gradient + grown @ jnp.mean(found.gradients, axis=1)
        gradient += jnp.mean(lived[:, None, None] * at_end.slope, axis=0)
        gradient += self._twisted(ends, at_end, theta, dw, found.gradients)
        inverse = eliminate(one - implicit * f.f_y, one)
        gradient, spared = inverse @ finite(gradient), inverse @ (jnp.mean(odds) * one + grown)
        z = jax.vmap(problem.z, (None, None, 0))(t, x, gradient)
        mean = found.value - grown @ found.noise - implicit * z @ theta
        mean += jnp.mean(explicit[:, None] * at_end.value, axis=0)

        checks = jnp.isfinite(jnp.stack([jnp.sum(ends), jnp.sum(found.y), jnp.sum(at_end.value)]))
        checks = jnp.append(checks, is_moderate(at_end.y, at_end.z))
        apart = jnp.sum(jnp.diff(at_end.coupling.theta, axis=0) ** 2), 4 * jnp.sum(dw**2)
        gradient, fault = gradient + spared @ missed, jax.tree.map(jnp.max, found.fault)
        return Prediction(mean, z, implicit, at_end.y[0], gradient, spared, *apart, checks, fault)

    def _twisted(
        self, ends: Array, at_end: _End, theta: Noise, dw: Noise, gradients: Array
    ) -> Array:
        """What the weight of the pair adds to the gradients. Its ends have opposite ΔW."""
        middle = jnp.mean(ends, axis=0), jnp.mean(at_end.y, axis=0), jnp.mean(at_end.z, axis=0)
        weight = twist(self.problem, self.later.frame.t[0], *middle, theta, dw)
        return weight @ (gradients[:, 0] - gradients[:, 1]) / 2

    def _with_coupled_jumps(self, particle: Particle, found: Carried) -> Carried:
        """What those add to each component, at the end of the step."""
        u = Lookups(self.arriving)

        def earned(path: Array, x: State) -> tuple[Values, tuple]:
            end, gain, weight, fault = jumped(self.mover, u, x, path, self.k, self.t, self.dt)
            more = gain + weight @ u(end) - u(x)
            return more, (more, fault)

        paths, shares = 2 * particle.number + np.arange(2, dtype=np.int32), found.odds[0] / 2
        slopes, (values, faults) = jax.vmap(jax.jacrev(earned, 1, has_aux=True))(
            paths, found.ends[0]
        )
        return found._replace(
            value=found.value + shares @ values,
            gradient=found.gradient + jnp.tensordot(shares, finite(slopes), 1),
            fault=jnp.maximum(found.fault, faults[None]),  # type: ignore[arg-type]
        )

    def _nothing(self, particle: Particle) -> Prediction:
        m, one = len(particle.missed), super()._nothing(particle)
        rows = {
            name: jnp.stack([getattr(one, name)] * m) for name in ("mean", "z", "guess", "gradient")
        }
        return one._replace(**rows, carried=0 * identity(rows["mean"]))

    def _component(self, number: Array, later: Slice) -> Pair:
        problem = altered(component(self.problem, number), f=_NoDriver(), system=None)
        basis, mover = component_basis(self.basis, number), self.mover.for_component(number)
        return Pair(*self._replace(problem=problem, basis=basis, mover=mover, later=later))

    def _at_end(self, x: State, y: Values, gradients: Array, theta: Noise) -> _End:
        problem, t = self.problem, self.later.frame.t[0]

        def z_at(x: State) -> Float[Array, "m q"]:
            return jax.vmap(problem.z, (None, None, 0))(t, x, gradients)

        def source(x: State) -> Values:
            return drivers(problem, t, x, y, z_at(x)) - z_at(x) @ theta

        y = in_domain(problem, self.later.y_range, t, x, y, z_at(x))
        slope = jnp.zeros_like(gradients)
        if _may_vary(problem) and has_gradient(lambda x: jnp.sum(source(x)), x):
            slope = finite(jax.jacrev(source)(x))
        return _End(couple(problem, t, x, y, z_at(x)), source(x), slope, y, z_at(x))


def _may_vary(problem: Problem) -> bool:
    return any(driver_reads(problem)[name] for name in "xz")


@Batched
def predict(pair: SystemPair, rows: tuple) -> Prediction:
    """The rows hold each particle's number, x, missed gradients and guess of θ."""
    *start, theta = rows
    return jax.vmap(pair.predict)(particles_of(pair, *start), theta, None)
