import jax
import jax.numpy as jnp
import numpy as np
from common import KEY
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxfbsde.noise import Stream, normal_from_bits, normals, seed_of, threefry


def test_threefry_is_that_of_jax():
    seed, counts = seed_of(KEY), jax.random.bits(KEY, (64,), jnp.uint32)
    ours = jnp.concatenate(threefry(seed, counts[:32], counts[32:]))
    np.testing.assert_array_equal(ours, threefry_2x32(seed, counts))


def test_the_quantile_matches_scipy(float64):
    top = np.linspace(0, 2**23 - 1, 20_001).astype(np.uint32)
    error = normal_from_bits(jnp.asarray(top << 9), float) - stats.norm.ppf((top + 0.5) / 2**23)
    assert np.sqrt(np.mean(error[1:-1] ** 2)) < 5e-6
    assert np.max(np.abs(error)) < 0.05


def test_draws_are_normal_and_independent():
    def draw(stream, step):
        return np.asarray(normals(seed_of(KEY), stream, jnp.arange(20_000), step, 2, jnp.float32))

    columns = np.hstack([draw(Stream.PATHS, 0), draw(Stream.PATHS, 1), draw(Stream.FRESH, 0)])
    assert stats.kstest(columns.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(columns.T) - np.eye(6)).max() < 4 / 20_000**0.5


def test_a_draw_depends_on_its_address_alone():
    def draw(paths):
        return normals(seed_of(KEY), Stream.PATHS, jnp.array(paths), 3, 4, jnp.float32)

    np.testing.assert_array_equal(draw([0, 1, 2, 3])[2:], draw([2, 3]))
