"""Two ways to write one function give one method, and an index out of range gives an error."""

import sysconfig

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY

import jaxfbsde as fb
from jaxfbsde.equation.lowering import solvable
from jaxfbsde.equation.problem import dynamics_of
from jaxfbsde.equation.traits import has_rough_paths
from jaxfbsde.tracing.analysis import switches

POINT = np.float32([0.3, 1.1, -0.4])


def plain(g=jnp.sum, f=lambda t, x, y, z: 0.0, **more):
    return fb.Problem(f, g, POINT, 1.0, **more)


HINGES = {
    "maximum": lambda s: jnp.maximum(s, 0),
    "relu": jax.nn.relu,
    "jit": jax.jit(lambda s: jnp.maximum(s, 0)),
    "jit of relu": jax.jit(jax.nn.relu),
    "clip": lambda s: jnp.clip(s, 0),
    "abs": lambda s: (s + abs(s)) / 2,
    "where": lambda s: jnp.where(s > 0, s, 0),
    "heaviside": lambda s: s * jnp.heaviside(s, 0.0),
    "cond": lambda s: jax.lax.cond(s > 0, lambda: s, lambda: 0 * s),
}


@pytest.mark.parametrize("hinge", HINGES.values(), ids=HINGES)
def test_every_hinge_has_the_same_switch(hinge):
    first = switches(solvable(plain(lambda x: hinge(x @ x - 2))).g)[0]
    assert abs(first(POINT)) == pytest.approx(2 - POINT @ POINT, rel=1e-5)


@pytest.mark.heavy
def test_sign_and_where_give_one_answer():
    found = [
        fb.solve(plain(f=lambda t, x, y, z, sign=sign: -sign(y)), KEY, 256, 8)
        for sign in (jnp.sign, lambda y: jnp.where(y > 0, 1.0, -1.0))
    ]
    assert abs(found[0].y0 - found[1].y0) < found[0].error / 10


def test_a_whole_power_is_no_root():
    whole, real = (solvable(plain(sigma=lambda t, x, p=p: 1 + x**p)) for p in (2, 2.0))
    assert whole.sigma.program == real.sigma.program
    assert type(dynamics_of(whole)) is type(dynamics_of(real))


def test_a_switch_in_time_is_no_kink_in_x():
    assert not has_rough_paths(solvable(plain(sigma=lambda t, x: jnp.where(t < 0.5, x, 2 * x))))
    assert has_rough_paths(solvable(plain(sigma=lambda t, x: jnp.where(x < t, x, 2 * x))))


@pytest.mark.parametrize(
    ("g", "index"),
    [
        (lambda x: x[3], 3),
        (lambda x: x[-4], -4),
        (lambda x: jnp.outer(x, x)[1, 5], 5),
        (lambda x: x[np.array([0, 7])].sum(), 7),
        (lambda x: x.at[3].set(0).sum(), 3),
        (jax.jit(lambda x: x[4]), 4),
    ],
)
def test_an_index_out_of_range_is_refused(g, index):
    with pytest.raises(ValueError, match=rf"g\(x\).* index {index} is out of range"):
        plain(g)


def test_an_index_that_is_computed_or_clipped_on_purpose_is_not():
    table, rows = jnp.arange(3.0), jnp.arange(2)
    assert plain(lambda x: x[rows[:, None] + rows[None]].max()).g(POINT) == POINT[1]
    assert plain(lambda x: table[jnp.searchsorted(table, x[0])]).g(POINT) == 1
    assert plain(lambda x: x.at[np.array([5])].get(mode="clip").sum()).g(POINT) == POINT[2]


def test_an_installed_model_is_read_afresh():
    source = (
        "def level(x): return LEVEL + 0 * x\ndef g(x): return cond(x[0] > 0, level, level, x[0])"
    )
    model = {"cond": jax.lax.cond}
    exec(compile(source, sysconfig.get_path("stdlib") + "/site-packages/model.py", "exec"), model)
    for model["LEVEL"] in 1.0, 2.0:
        assert plain(model["g"]).g(POINT) == model["LEVEL"]
