"""A run in NumPy: its kernels take any number of particles, and are kept between processes."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfbsde as fb
from jaxfbsde.cli.cache import _move_to, program_cache
from jaxfbsde.equation.problem import lowered, terminal
from jaxfbsde.runtime import compiled, flow, kernels, store
from jaxfbsde.runtime import digest as digests
from jaxfbsde.runtime.arrays import using_numpy, xp
from jaxfbsde.runtime.digest import digest
from jaxfbsde.runtime.forms import split

X = np.random.default_rng(0).normal(size=(37, 3)).astype(np.float32)


def session():
    return kernels.session(jnp.zeros(()), lanes=8, threads=2, shows_progress=False)


def values_of(g):
    problem = lowered(fb.Problem(lambda t, x, y, z: 0.0, g, np.zeros(3), 1.0))
    with session():
        return kernels.each(terminal, (problem,), X)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, and nothing in memory."""
    monkeypatch.setenv(store.SWITCH, str(tmp_path))
    monkeypatch.setattr(compiled, "_programs", type(compiled._programs)())
    return tmp_path / "kernels"


@pytest.fixture
def no_cache_of_jax():
    before = jax.config.values["jax_compilation_cache_dir"]
    _move_to(None)
    yield
    _move_to(before)


pytestmark = pytest.mark.usefixtures("no_cache_of_jax")


def square(x):
    return x @ x


def test_a_kernel_takes_any_number_of_rows_and_compiles_once(folder, compilations):
    with session():
        for count in (1, 8, 9, 37):
            found = kernels.each(square, (), X[:count])
            np.testing.assert_allclose(found, np.sum(X[:count] ** 2, axis=1), rtol=1e-6)
    assert compilations.count("jit(square)") == 1


def test_a_later_process_neither_traces_nor_compiles(folder, compilations):
    first = values_of(lambda x: jnp.sin(2.0 * x).sum())
    compiled._programs.clear()
    np.testing.assert_array_equal(values_of(lambda x: jnp.sin(2.0 * x).sum()), first)
    other_numbers = values_of(lambda x: jnp.sin(3.0 * x).sum())
    np.testing.assert_allclose(other_numbers, np.sin(3 * X).sum(axis=1), atol=1e-5)
    assert compilations.count("jit(terminal)") == 1


@pytest.mark.parametrize(
    "first, second",
    [
        (lambda x: jnp.sin(x).sum(), lambda x: jnp.cos(x).sum()),
        (lambda x: (x**2).sum(), lambda x: (x**3).sum()),
        (lambda x: x[0], lambda x: x[1]),
    ],
)
def test_functions_that_differ_do_not_share_a_file(folder, first, second):
    values_of(first)
    compiled._programs.clear()
    np.testing.assert_allclose(values_of(second), jax.vmap(second)(X), rtol=1e-5, atol=1e-6)
    assert len(list(folder.iterdir())) == 2


def test_code_that_the_name_cannot_cover_is_not_kept(folder):
    def called_back(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)

    def factorised(x):
        return jnp.linalg.cholesky(jnp.diag(1 + x**2)).sum()

    np.testing.assert_allclose(values_of(called_back), X.sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(values_of(factorised), np.hypot(1, X).sum(axis=1), rtol=1e-5)
    assert not folder.exists()

    class Own(fb.GeometricBrownian):
        pass

    assert digest(split(fb.GeometricBrownian(0.0, 0.2))[0]) and not digest(split(Own(0.0, 0.2))[0])


def test_a_damaged_file_is_replaced(folder):
    first = values_of(square)
    (file,) = folder.iterdir()
    whole = file.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:-1] + bytes([whole[-1] ^ 1])):
        file.write_bytes(damaged)
        compiled._programs.clear()
        np.testing.assert_array_equal(values_of(square), first)
        assert store.read(file) is not None


def test_the_cache_can_be_off_or_unwritable(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    (folder.parent / "file").touch()
    for chosen in ("off", str(folder.parent / "file")):
        monkeypatch.setenv(store.SWITCH, chosen)
        compiled._programs.clear()
        np.testing.assert_allclose(values_of(square), np.sum(X**2, axis=1), rtol=1e-6)
    assert [path.name for path in folder.parent.iterdir()] == ["file"]


def test_the_files_that_were_used_last_stay(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    content = np.random.default_rng(0).bytes(1000)
    folder.mkdir()
    (mine := folder / "notes.txt").write_bytes(4 * content)
    os.utime(mine, (0, 0))
    a, b, c, d = (folder / (letter * 64) for letter in "abcd")
    for age, path in enumerate([a, b, c]):
        store.write(path, content)
        os.utime(path, (age, age))
    assert store.read(a) == content
    store.write(d, content)
    assert sorted(folder.iterdir()) == [a, c, d, mine]


def test_the_name_is_that_of_the_code_as_it_was_imported(monkeypatch):
    before = digest(1)
    monkeypatch.setattr(digests, "_source", lambda: "upgraded")
    assert digest(1) == before
    monkeypatch.setattr(digests, "_SOURCE", "another release")
    assert digest(1) not in (before, None)
    monkeypatch.setattr(digests, "_SOURCE", None)
    assert digest(1) is None


def test_the_command_reads_no_programs_of_another_user(folder, monkeypatch, capsys):
    with program_cache(True):
        assert jax.config.values["jax_compilation_cache_dir"] == str(folder.parent)
    monkeypatch.setattr(os, "getuid", lambda: folder.parent.stat().st_uid + 1)
    with program_cache(True):
        assert jax.config.values["jax_compilation_cache_dir"] is None
    assert "not used" in capsys.readouterr().err


def test_the_command_bounds_its_programs(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 1500)
    files = [
        folder.parent / name for name in ("my-cache", *(f"jit_f-{c * 64}-cache" for c in "ab"))
    ]
    for age, file in enumerate(files):
        file.write_bytes(bytes(1000))
        os.utime(file, (age, age))
    with program_cache(True):
        pass
    assert [file.exists() for file in files] == [True, False, True]


def test_a_program_from_the_cache_of_jax_is_not_saved_again(folder, tmp_path):
    """JAX would leave its code out, and a later process would fail on it."""
    setting = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[setting]
    jax.config.update(setting, 0)
    _move_to(str(tmp_path / "jax"))
    try:
        for turn in range(3):
            np.testing.assert_allclose(values_of(square), np.sum(X**2, axis=1), rtol=1e-6)
            compiled._programs.clear()
            if turn == 0:
                next(folder.iterdir()).unlink()
    finally:
        jax.config.update(setting, before)


def test_the_mean_of_a_constant_column_is_that_constant():
    column = np.full((50_000, 2), 100.1, np.float32)
    with using_numpy(np.float32):
        np.testing.assert_array_equal(xp.mean(column, axis=0), column[0])


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_in_numpy_is_that_of_jax(reverse):
    def run():
        def step(total, row):
            total = flow.cond(row[0] > 0, lambda: total + row, lambda: total / 2)
            return total, (xp.mean(total, where=row > -9), xp.where(row[1] > 0, 1.0, 0.5))

        return flow.scan(step, xp.zeros(3, np.float32), X, reverse)

    with using_numpy(np.float32):
        at_once = run()
    for ours, theirs in zip(*map(jax.tree.leaves, (at_once, run())), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
