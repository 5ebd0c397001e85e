"""A `Problem` holds what its functions computed when it was made."""

import copy
import functools
import gc
import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, approx
from jax import lax

import jaxfbsde as fb

PAPER, STEPS = fb.EnsembleMean(), 10
RATE = 1.0


def problem_of(f, g=lambda x: 1.0, x0=0.0, **more):
    return fb.Problem(f, g, x0, 1.0, **more)


def y0(problem):
    return fb.solve(problem, KEY, 4, STEPS, scheme=PAPER).y0


def exact(rate):
    """Implicit Euler steps of y′ = rate·y."""
    return (1 + rate / STEPS) ** -STEPS


def set_global(value):
    globals()["RATE"] = value


class Decay(eqx.Module):
    rate: float

    def __call__(self, t, x, y, z):
        return -self.rate * y


class GlobalDecay(eqx.Module):
    def __call__(self, t, x, y, z):
        return -RATE * y


class Model:
    def f(self, t, x, y, z):
        return -self.rate * y


def scaled(scale, t, x, y, z):
    return -scale * RATE * y


def times_rate(y):
    return RATE * y


@jax.custom_jvp
def with_forward_rule(y):
    return RATE * y


@jax.custom_vjp
def with_reverse_rule(y):
    return RATE * y


with_forward_rule.defjvp(lambda p, t: (with_forward_rule(*p), RATE * t[0]))
with_reverse_rule.defvjp(lambda y: (with_reverse_rule(y), None), lambda _, ct: (RATE * ct,))
jitted = jax.jit(times_rate)


# Each holder returns a way to set the rate, and a way to get an f that reads it.
def in_a_global(f):
    return lambda: (set_global, lambda: f)


def behind(fn):
    return in_a_global(lambda t, x, y, z: -fn(y))


def in_a_dict():
    table = {}
    return lambda rate: table.update(rate=rate), lambda: lambda t, x, y, z: -table["rate"] * y


def in_an_attribute():
    model = Model()
    return functools.partial(setattr, model, "rate"), lambda: model.f


def in_a_field():
    rates = []
    return rates.append, lambda: Decay(rates[-1])


def in_numpy(dtype, wrap):
    def holder():
        rates = np.zeros(3, dtype)
        return rates.fill, lambda: wrap(lambda rates, t, x, y, z: -jnp.mean(y * rates), rates)

    return holder


HOLDERS = {
    "global": in_a_global(lambda t, x, y, z: -RATE * y),
    "module and global": in_a_global(GlobalDecay()),
    "partial": in_a_global(functools.partial(scaled, 1)),
    "equinox partial": in_a_global(eqx.Partial(scaled, 1.0)),
    "tree partial": in_a_global(jax.tree_util.Partial(scaled, 1)),
    "forward rule": behind(with_forward_rule),
    "reverse rule": behind(with_reverse_rule),
    "jit": behind(jitted),
    "branch": behind(lambda y: lax.cond(y > 0, times_rate, times_rate, y)),
    "checkpoint": behind(jax.checkpoint(times_rate)),
    "dict": in_a_dict,
    "attribute": in_an_attribute,
    "field": in_a_field,
    "numpy float64": in_numpy(np.float64, functools.partial),
    "numpy float32": in_numpy(np.float32, functools.partial),
    "numpy leaf": in_numpy(np.float64, jax.tree_util.Partial),
}
# Each takes the price as a function of the rate, and is applied to the closed form as well.
TRANSFORMATIONS = {
    "jit": lambda fn, rate: jax.jit(fn)(rate),
    "grad": lambda fn, rate: jax.grad(fn)(rate),
    "jvp": lambda fn, rate: jax.jvp(fn, (rate,), (1.0,))[1],
    "vmap": lambda fn, rate: jax.vmap(fn)(jnp.array([rate, 2 * rate])),
    "grad of jit": lambda fn, rate: jax.grad(jax.jit(fn))(rate),
}


@pytest.fixture(autouse=True)
def restore_the_global():
    yield
    set_global(1.0)


@pytest.mark.parametrize("seed", range(len(HOLDERS)))
def test_any_history_of_changes_and_solves(seed):
    random = np.random.default_rng(seed)
    name = np.random.default_rng(0).permutation(list(HOLDERS))[seed]
    set_rate, get_f = HOLDERS[name]()
    made = []

    def price(rate):
        set_rate(rate)
        return y0(problem_of(get_f()))

    for action in random.permutation(["make", "make", "change", "copy", "solve", "transform"]):
        rate = float(random.uniform(0.2, 3))
        set_rate(rate)
        if action == "make":
            made.append((problem_of(get_f()), rate))
        elif action == "transform" and "numpy" not in name:  # which cannot hold a tracer
            transform = TRANSFORMATIONS[random.choice(list(TRANSFORMATIONS))]
            np.testing.assert_allclose(transform(price, rate), transform(exact, rate), rtol=1e-4)
        elif made and action != "change":
            problem, then = made[random.integers(len(made))]
            if action == "copy":
                made.append((problem.replace(x0=rate), then))
            assert y0(problem) == approx(exact(then), rel=1e-5), name
    for problem, then in made:
        assert y0(problem) == approx(exact(then), rel=1e-5), name


@pytest.mark.parametrize("name", [name for name in HOLDERS if "numpy" not in name])
def test_a_tracer_carries_its_derivative_after_a_plain_call(name):
    set_rate, get_f = HOLDERS[name]()

    def source(rate):
        set_rate(rate)
        return problem_of(get_f()).f(0.0, jnp.zeros(1), 3.0, jnp.zeros(1))

    assert source(1.0) == -3 and jax.value_and_grad(source)(2.0) == (-6, -3)
    assert jax.jit(source)(4.0) == -12 and source(5.0) == -15


@pytest.mark.parametrize("name", ["forward rule", "reverse rule"])
def test_a_derivative_rule_is_held_too(name):
    problem = problem_of(HOLDERS[name]()[1]())
    set_global(7.0)
    assert jax.grad(problem.f, 2)(0.0, jnp.zeros(1), 3.0, jnp.zeros(1)) == -1


@pytest.mark.parametrize("rule", ["forward", "reverse"])
@pytest.mark.parametrize("place", ["outside", "inside"])
def test_a_rule_that_closes_over_a_tracer_loses_no_derivative(rule, place):
    def exponential(rate):
        fn = (jax.custom_jvp if rule == "forward" else jax.custom_vjp)(lambda v: jnp.exp(rate * v))
        if rule == "forward":
            fn.defjvp(lambda p, t: (fn(*p), rate * fn(*p) * t[0]))
        else:
            fn.defvjp(lambda v: (fn(v), fn(v)), lambda value, ct: (rate * value * ct,))
        return fn

    def held(point):
        rate, x = point
        made = exponential(rate)
        inside = jax.tree_util.Partial(lambda half, x: exponential(2 * half)(x[0]), rate / 2)
        return problem_of(Decay(1.0), inside if place == "inside" else lambda x: made(x[0])).g(
            x[None]
        )

    point = jnp.array([0.7, 1.3])
    if (place, rule) == ("inside", "reverse") and jax.__version_info__ >= (0, 12):
        # These versions forbid a reverse rule to close over a value of the same trace.
        with pytest.raises(NotImplementedError, match="rule in g failed.*as arguments"):
            jax.grad(held)(point)
        return
    exact = jax.jacrev(jax.hessian(lambda point: jnp.exp(jnp.prod(point))))(point)
    np.testing.assert_allclose(jax.jit(jax.jacrev(jax.hessian(held)))(point), exact, rtol=1e-5)


def test_every_function_is_held_and_so_are_the_paths():
    problem = problem_of(
        lambda t, x, y, z: RATE,
        lambda x: RATE * x[0],
        mu=lambda t, x: RATE,
        sigma=lambda t, x: RATE - 1,
        obstacle=lambda t, x: RATE,
    )
    set_global(5.0)
    assert (problem.g(jnp.ones(1)), problem.obstacle(0, np.ones(1))) == (1, 1)
    np.testing.assert_allclose(fb.forward_paths(problem, KEY, 2, 4).x[-1], 1.0)
    assert fb.residual(problem, lambda t, x: x[0], 0.5, 0.0) == 2
    assert problem.replace(x0=[0, 0]).g(jnp.ones(2)) == 5  # other shapes must read it again


def test_many_other_problems_change_nothing():
    problems = [problem_of(lambda t, x, y, z: -r * y) for r in np.linspace(1, 3, 300).tolist()]  # noqa: B023
    assert y0(problems[0]) == approx(exact(1), rel=1e-5)


def test_a_kernel_is_read_at_each_solve():
    def value(kernel):
        problem = problem_of(lambda t, x, y, z: z[0], lambda x: x[0] ** 3)
        return fb.solve(problem, KEY, 8, 2, scheme=fb.EnsembleMean(kernel=kernel)).y0

    def kernel(u):
        return jnp.exp(-RATE * u**2)

    before = value(kernel)
    set_global(9.0)
    assert before != value(kernel) == value(lambda u: jnp.exp(-9.0 * u**2))


FORMS = {
    "closure": lambda r: lambda t, x, y, z: -r * y,
    "branch": lambda r: lambda t, x, y, z: lax.cond(y > 0, lambda: -r * y, lambda: y),
    "loop": lambda r: lambda t, x, y, z: lax.fori_loop(0, 2, lambda i, s: s - r * y / 2, 0 * y),
    "jit": lambda r: jax.jit(lambda t, x, y, z: -r * y),
    "library rule": lambda r: lambda t, x, y, z: -r * jax.nn.relu(y),
    "scatter": lambda r: lambda t, x, y, z: jnp.zeros(2).at[0].add(-r * y).sum(),
}


@pytest.mark.parametrize("name", FORMS)
def test_new_numbers_in_the_same_form_compile_nothing(name, compilations):
    y0(problem_of(FORMS[name](1.5)))
    compilations.clear()
    assert y0(problem_of(FORMS[name](2.5))) == approx(exact(2.5), rel=1e-5)
    assert not compilations


def test_dropped_weights_are_freed():
    def solve_with(weights):
        y0(problem_of(Decay(1.0), lambda x: jnp.tanh(weights @ x).sum()))

    for i in range(3):
        solve_with(jnp.full((1237, 1), float(i)))
    gc.collect()
    assert not [array for array in jax.live_arrays() if array.shape == (1237, 1)]


def test_a_module_may_use_its_floats_as_floats():
    class Payoff(eqx.Module):
        variance: float
        scale: jax.Array

        def __call__(self, x):
            return self.scale / math.sqrt(self.variance) if self.variance > 0 else 0.0

    problem = problem_of(Decay(0.0), Payoff(4.0, jnp.float32(3)))
    assert y0(problem) == 1.5
    assert y0(eqx.tree_at(lambda p: p.g.variance, problem, 9.0)) == 1


def test_a_problem_of_modules_is_a_pytree_of_their_leaves():
    problem = problem_of(Decay(1.0), eqx.nn.Linear(1, "scalar", key=KEY), sigma=0.0)
    start = problem.g.bias[0]
    assert len(jax.tree.leaves(problem.f)) == 1 and problem.f.rate == 1
    assert y0(eqx.tree_at(lambda p: p.f.rate, problem, 2.0)) == approx(start * exact(2), rel=1e-5)
    slopes = jax.jit(jax.grad(y0))(problem)
    assert slopes.f.rate == approx(start * jax.grad(exact)(1.0), rel=1e-4)


def test_copies_and_pickles_hold_the_same_values():
    problem = problem_of(GlobalDecay(), functools.partial(jnp.sum), x0=1.0, sigma=0.0)
    stored = pickle.dumps(problem)
    assert y0(pickle.loads(stored)) == approx(exact(1), rel=1e-5)
    set_global(2.0)
    assert y0(copy.deepcopy(problem)) == approx(exact(1), rel=1e-5)
    with pytest.raises(ValueError, match="f reads a value that differs"):
        pickle.loads(stored)
