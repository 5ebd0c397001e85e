"""The command's use of JAX's persistent cache."""

import os

import jax
import pytest

from jaxfbsde.cli import cache


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty one, and none of JAX's own."""
    before = jax.config.values["jax_compilation_cache_dir"]
    monkeypatch.setenv(cache.SWITCH, str(tmp_path))
    cache._move_to(None)
    yield tmp_path
    cache._move_to(before)


def chosen():
    with cache.program_cache(True):
        return jax.config.values["jax_compilation_cache_dir"]


def test_it_can_be_turned_off(monkeypatch):
    monkeypatch.setenv(cache.SWITCH, "off")
    assert chosen() is None


def test_the_command_reads_no_programs_of_another_user(folder, monkeypatch, capsys):
    assert chosen() == str(folder)
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert chosen() is None
    assert "not used" in capsys.readouterr().err


def test_the_command_bounds_its_programs(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 1500)
    files = [folder / name for name in ("my-cache", *(f"jit_f-{c * 64}-cache" for c in "ab"))]
    for age, file in enumerate(files):
        file.write_bytes(bytes(1000))
        os.utime(file, (age, age))
    chosen()
    assert [file.exists() for file in files] == [True, False, True]
