"""A derivative that is not there raises, and is in nobody's way."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, POINT, approx, call, control

import jaxfbsde as fb

FIELDS = {
    "z0": lambda solution: solution.z0[0],
    "grad0": lambda solution: solution.grad0,
    "stderr": lambda solution: solution.stderr,
    "error": lambda solution: 2 * solution.error,
    "errors": lambda solution: solution.errors.time,
    "lower": lambda solution: solution.lower,
    "upper": lambda solution: solution.upper + solution.y0,
}
METHODS = {
    "stats": lambda solution: solution.stats["y_mean"],
    "u": lambda solution: solution.u(0.5, POINT),
    "grad": lambda solution: solution.grad(0.5, POINT),
    "paths": lambda solution: solution.paths(KEY, 2).y,
    "u in x": lambda solution: jax.grad(solution.u, 1)(0.5, jnp.asarray(POINT)),
}
MODES = {
    "reverse": jax.jacrev,
    "forward": jax.jacfwd,
    "forward under jit": lambda fn, **options: jax.jit(jax.jacfwd(fn, **options)),
    "second": jax.hessian,
    "second under jit": lambda fn, **options: jax.jit(jax.hessian(fn, **options)),
    "forward twice": lambda fn, **options: jax.jacfwd(jax.jacfwd(fn, **options), **options),
    "reverse twice": lambda fn, **options: jax.jacrev(jax.jacrev(fn, **options), **options),
}


def solved(a):
    """y0 = a³, exactly."""
    problem = fb.Problem(lambda t, x, y, z: 0.0, lambda x: x[0] ** 3, a, 1.0, sigma=0.0)
    return fb.solve(problem, KEY, 4, 2, scheme=fb.EnsembleMean())


EAGER_FORWARD = "forward", "forward twice"


@pytest.mark.parametrize("mode", EAGER_FORWARD)
def test_forward_mode_outside_jit_gives_nan_for_all_but_y0(mode):
    for field in FIELDS.values():
        assert np.isnan(MODES[mode](lambda a, field=field: field(solved(a)))(2.0)).all()


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode not in EAGER_FORWARD])
def test_only_y0_can_be_differentiated(mode):
    for field in FIELDS.values():
        with pytest.raises(NotImplementedError, match="only y0"):
            MODES[mode](lambda a, field=field: field(solved(a)))(2.0)


def test_a_missing_tangent_is_no_number():
    _, tangent = jax.jvp(solved, (2.0,), (1.0,))
    assert (tangent.y0, tangent.x0[0], tangent.T) == (12, 1, 0)
    assert np.isnan(tangent.error)
    # Forward mode around a whole jit cannot tell this from auxiliary output.
    assert np.isnan(jax.jacfwd(jax.jit(lambda a: solved(a).stderr))(2.0))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("inner", [lambda fn: fn, jax.jit], ids=["plain", "jit"])
def test_a_whole_solution_may_be_auxiliary_output(mode, inner):
    def both(a):
        solution = solved(a)
        return solution.y0, solution

    slope, solution = MODES[mode](inner(both), has_aux=True)(2.0)
    assert slope == approx(12) and solution.y0 == 8 and solution.stderr == 0


def test_y0_may_be_taken_from_a_solution_made_elsewhere():
    def total(a):
        return jnp.sum(jax.vmap(solved)(a * jnp.ones(2)).y0) + jax.jit(solved)(a).y0

    assert jax.jacfwd(total)(2.0) == jax.grad(total)(2.0) == 36


def test_a_failed_solve_has_no_derivative():
    def blown_up(rate):
        problem = fb.Problem(lambda t, x, y, z: rate * y**2, lambda x: 1.0, 0.0, 1.0)
        return fb.solve(problem, KEY, 4, 2, scheme=fb.EnsembleMean(), throw=False).y0

    assert np.isnan(jax.jvp(blown_up, (9.0,), (1.0,))).all()


def test_forward_mode_inside_a_while_loop():
    def newton(a):
        value, slope = jax.jvp(lambda a: solved(a).y0 - 27, (a,), (jnp.ones_like(a),))
        return a - value / slope

    assert jax.lax.while_loop(lambda a: a > 3.001, newton, jnp.float32(4)) == approx(3, abs=1e-3)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.heavy
def test_the_fitted_model_has_no_derivative_in_the_parameters(name):
    def ask(lam):
        return jnp.sum(METHODS[name](fb.solve(control(lam=lam), KEY, 16, 2)))

    with pytest.raises(NotImplementedError, match="only y0"):
        eqx.filter_eval_shape(jax.grad(ask), jnp.ones(()))


@pytest.mark.slow
def test_a_third_derivative_is_refused():
    third = jax.grad(jax.hessian(lambda spot: fb.solve(call(spot), KEY, 16, 2).y0))
    with pytest.raises(NotImplementedError, match="first and second derivatives only"):
        jax.eval_shape(third, 100.0)
