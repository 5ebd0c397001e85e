import json
import pathlib
import subprocess
import sys
import zlib

import pytest

import jaxfbsde as fb
from jaxfbsde.cli import study
from jaxfbsde.cli.config import read_config
from jaxfbsde.cli.lookup import find_problem, find_scheme
from jaxfbsde.cli.main import main

CONFIGS = sorted((pathlib.Path(__file__).parents[1] / "configs").glob("*.toml"))
CLEAN = 'problem = "allen_cahn"\nscheme = "ensemble_mean"\nM = 100\nN = 10\n[parameters]\nd = 20\n'
OWN = """
import jaxfbsde as fb
print("noise from the user's file")
def decay(rate=1.0):
    return fb.Problem(lambda t, x, y, z: -rate * y, lambda x: 1.0, 0.0, 1.0)
"""


@pytest.fixture
def command(capsys):
    def run(*arguments):
        code = main([*map(str, arguments), "--no-cache"])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def config(tmp_path):
    def write(text):
        path = tmp_path / "run.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


def test_run_prints_the_value_the_reference_and_the_times(command, config):
    code, out, _ = command("run", config(CLEAN))
    assert code == 0
    assert all(word in out for word in ("u(0, x0)", "±", "reference", "compiling"))


def test_flags_override_the_file_and_the_json_matches_the_saved_solution(command, config, tmp_path):
    flags = ["-M", "1e1", "--seed", 3, "--set", "T=0.2", "--json", "--save", tmp_path / "s.npz"]
    report = json.loads(command("run", config(CLEAN), *flags)[1])
    assert (report["M"], report["N"], report["seed"], report["d"]) == (10, 10, 3, 20)
    saved = fb.load(tmp_path / "s.npz")
    assert (report["y0"], report["error"], saved.T) == (saved.y0, None, pytest.approx(0.2))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("100", "1e2").replace("20", "2e1"),
        CLEAN.replace("100", '"100"'),
        CLEAN.upper(),
        CLEAN.replace("_", "-"),
        ("# l'été\n" + CLEAN.replace("100", '100  # "größer"')).encode("cp1252"),
        ("# 表示\n" + CLEAN).encode("shift_jis"),
    ],
)
def test_a_config_as_people_save_it(command, config, text):
    def value(text):
        return json.loads(command("run", config(text), "--json")[1])["y0"]

    assert value(text) == value(CLEAN)


@pytest.mark.parametrize(
    "text, message",
    [
        ("sede = 1\n" + CLEAN, "Did you mean 'seed'"),
        (CLEAN.replace("cahn", "chan"), "Did you mean 'allen_cahn'"),
        (CLEAN + "x_00 = 1", "Did you mean 'x0'"),
        (CLEAN.replace('"', "“"), "straight quotes"),
        (CLEAN.replace("100", "10.5"), "M must be a whole number"),
        ("version = 2\n" + CLEAN, "newer"),
        ("rtol = 0.1\n" + CLEAN, "not both"),
        ("", "problem is missing"),
        (b'problem = "# caf\xe9"', "Save the file as UTF-8"),
        ('problem = "absent.py:problem"', "no Python file"),
        (CLEAN.replace("100", "1e9"), "memory_limit"),
    ],
)
def test_a_bad_config_gets_one_message_and_exit_code_2(command, config, text, message):
    code, out, err = command("run", config(text))
    assert (code, out) == (2, "") and message in err and "Traceback" not in err


def test_a_traceback_comes_on_request(command):
    assert "Traceback" in command("run", "nothing", "--traceback")[2]


@pytest.mark.parametrize("source", ["own.py", "own"])
def test_the_users_own_problem(command, config, tmp_path, source):
    (tmp_path / "own.py").write_text(OWN)
    path = config(CLEAN.replace("allen_cahn", f"{source}:decay").replace("d = 20", "rate = 2"))
    assert json.loads(command("run", path, "--json")[1])["y0"] == pytest.approx(1.2**-10, rel=1e-5)
    code, out, err = command("run", path, "--set", "rate=nan", "--json")
    assert (code, json.loads(out)["status"]) == (1, "NONFINITE_F") and "non-finite" in err


SWITCHES = """
from __future__ import annotations
import jaxfbsde as fb
def build(r=0.0, R=0.0, on=True, more: bool | None = None, bare=None, word="no"):
    assert word in ("no", "off")
    value = r + 10 * R + 100 * bool(on) + 1000 * bool(more) + 10_000 * bool(bare)
    return fb.Problem(lambda t, x, y, z: 0.0, lambda x: value, 0.0, 1.0)
def loose(**given):
    return build(**given)
"""


@pytest.mark.parametrize(
    "function, assignments, expected",
    [
        ("build", ["R=2"], 121),
        ("loose", ["R=2"], 121),
        ("build", ["r=3", "R=2", "r=4"], 124),
        ("build", ["ON=False", "word=off"], 1),
        ("build", ["on=no", "more=Y", "bare=TRUE"], 11_001),
        ("build", ["on=0", "more=0", "bare=False"], 1),
        ("loose", ["on=False"], 1),
    ],
)
def test_set_changes_what_it_names(command, config, tmp_path, function, assignments, expected):
    (tmp_path / "own.py").write_text(SWITCHES)
    path = config(CLEAN.replace("allen_cahn", f"own.py:{function}").replace("d = 20", "r = 1"))
    flags = [word for assignment in assignments for word in ("--set", assignment)]
    assert json.loads(command("run", path, "--json", *flags)[1])["y0"] == pytest.approx(expected)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["own.py", "run.toml"]


def test_a_switch_takes_no_other_word(command, tmp_path):
    (tmp_path / "own.py").write_text(SWITCHES)
    code, _, err = command("run", f"{tmp_path / 'own.py'}:build", "--set", "on=maybe")
    assert code == 2 and "on must be true or false" in err


@pytest.mark.slow
def test_the_cache_can_be_turned_off_and_heals(config, tmp_path, monkeypatch):
    def run(*flags):
        line = [sys.executable, "-m", "jaxfbsde", "run", config(CLEAN), "--json", *flags]
        done = subprocess.run(line, capture_output=True, text=True, check=True)
        assert not done.stderr
        return json.loads(done.stdout)["y0"]

    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache := tmp_path / "cache"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    monkeypatch.setenv("JAXFBSDE_CACHE", str(cache))
    first = run("--no-cache")
    assert not cache.exists() and run() == first
    entry = max(cache.glob("*-cache"), key=lambda path: path.stat().st_size)
    whole = entry.read_bytes()
    for length in (0, len(whole) // 2):
        entry.write_bytes(whole[:length])
        assert run() == first and zlib.decompress(entry.read_bytes())


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_the_shipped_configs_name_a_problem_with_a_reference(path):
    settings = read_config(path)
    assert find_problem(settings, path.parent).reference is not None
    assert isinstance(find_scheme(settings), fb.EnsembleMean | fb.LocalRegression)


def test_the_module_lists_the_catalogue():
    listed = subprocess.check_output([sys.executable, "-m", "jaxfbsde", "list", "--json"])
    assert [entry["name"] for entry in json.loads(listed)] == list(fb.problems.CATALOGUE)


@pytest.mark.heavy
def test_the_study_fits_the_order_in_M(command, tmp_path):
    flags = ["--only", "allen_cahn", "--scheme", "ensemble_mean", "--keys", 64, "--out", tmp_path]
    assert command("study", "orders", *flags)[0] == 0
    rows = json.loads((tmp_path / "orders.json").read_text())["rows"]
    # Each RMS over 64 keys is good to 9%, which leaves the order good to 0.045.
    assert next(r["order"] for r in rows if r["against"] == "M") == pytest.approx(0.5, abs=0.18)
    assert (tmp_path / "orders.png").stat().st_size > 1000


def test_the_studys_runtimes_go_on_past_a_failed_run(command, tmp_path, monkeypatch):
    too_coarse = study.Timing("allen_cahn_log", {"d": 100}, 8, 4, (1.0,))
    monkeypatch.setattr(study, "TIMINGS", [too_coarse])
    assert command("study", "runtimes", "--halvings", "0", "--out", str(tmp_path))[0] == 0
    (row,) = json.loads((tmp_path / "runtimes.json").read_text())["rows"]
    assert row["failed_N"] == [4]
