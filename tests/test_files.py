"""A saved solution is never misread, and saving loses nothing."""

import os
import pathlib
import stat

import jax
import numpy as np
import pytest
import released

import jaxfbsde as fb

STORED = pathlib.Path(__file__).parent / "data" / "version1.npz"


@pytest.fixture(scope="module")
def solution():
    stored = fb.load(STORED)
    return stored.replace(stats=stored.stats | {"long": np.arange(5000, dtype=np.float32)})


def test_no_flipped_bit_gives_other_numbers(solution, tmp_path):
    fb.save(solution, file := tmp_path / "solution.npz")
    whole, random = file.read_bytes(), np.random.default_rng(0)
    # The description of a long array, the end of the archive's list, and anywhere at all.
    header = whole.index(b"\x93NUMPY", whole.index(b"stats/long"))
    places = [*range(header, header + 80), *range(len(whole) - 300, len(whole))]
    refused = 0
    for place in [*places, *random.integers(len(whole), size=200)]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << random.integers(8)
        file.write_bytes(damaged)
        try:
            found = fb.load(file)
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
        else:  # the bit was in a date, or the like
            jax.tree.map(np.testing.assert_array_equal, found, solution)
    assert refused > 300


def test_a_list_of_entries_that_hides_some_is_refused(solution, tmp_path):
    fb.save(solution, file := tmp_path / "solution.npz")
    damaged = bytearray(file.read_bytes())
    # The last but one entry gets a comment as long as the last entry.
    last = damaged.rindex(b"PK\x01\x02")
    damaged[damaged.rindex(b"PK\x01\x02", 0, last) + 32] = damaged.rindex(b"PK\x05\x06") - last
    file.write_bytes(damaged)
    with pytest.raises(ValueError, match=r"of its \d+ entries"):
        fb.load(file)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_the_permissions_and_follows_a_link(solution, tmp_path, mode):
    target, link = tmp_path / "target.npz", tmp_path / "link.npz"
    link.symlink_to(target.name)
    fb.save(solution.replace(y0=np.float32(1)), link)
    target.chmod(mode)
    fb.save(solution, link)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == mode
    assert fb.load(target).y0 == solution.y0 and len(list(tmp_path.iterdir())) == 2


def test_what_is_not_an_ordinary_file_is_left_alone(solution, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (loop := tmp_path / "loop").symlink_to("loop")
    for path, message in ((pipe, "pipe or a device"), (loop, "form a loop"), (tmp_path, "folder")):
        with pytest.raises(OSError, match=message):
            fb.save(solution, path)
    assert pipe.is_fifo() and loop.is_symlink()


@pytest.mark.parametrize("name", ["coupled", "bermudan", "digital"])
def test_a_file_of_format_1_gives_the_answers_that_it_gave(name, tmp_path):
    problem, options = released.cases()[name]
    features = options["scheme"].features if "scheme" in options else None
    stored = STORED.with_name(f"version1-{name}.npz")
    fb.save(fb.load(stored), again := tmp_path / "again.npz")
    then = np.load(STORED.with_name("version1-answers.npz"))
    for path in (stored, again):
        answers = released.ask(fb.load(path, problem, features=features), problem)
        for question, answer in answers.items():
            expected = then[f"{name}/{question}"].astype(float)
            np.testing.assert_allclose(answer, expected, 1e-5, 1e-5 * np.abs(expected).mean())
    with pytest.raises(ValueError, match="not the problem"):
        fb.load(stored, problem.replace(x0=problem.x0 + 1), features=features)


@pytest.mark.parametrize("name", ["hinged", "spending"])
def test_a_file_of_format_2_gives_the_answers_that_it_gave(name, tmp_path):
    problem, stored = released.cases_of_format_2()[name], STORED.with_name(f"version2-{name}.npz")
    fb.save(fb.load(stored, problem), again := tmp_path / "again.npz")
    then = np.load(STORED.with_name("version2-answers.npz"))
    for path in (stored, again):
        for question, answer in released.ask(fb.load(path, problem), problem).items():
            expected = then[f"{name}/{question}"].astype(float)
            np.testing.assert_allclose(answer, expected, 1e-5, 1e-5 * np.abs(expected).mean())


@pytest.mark.parametrize("name", released.kinds_of_format_2())
def test_each_kind_of_model_of_format_2_gives_the_answers_that_it_gave(name, tmp_path):
    (problem, _, mark), stored = (
        released.kinds_of_format_2()[name],
        STORED.with_name(f"version2-{name}.npz"),
    )
    assert mark.encode() in stored.read_bytes()
    fb.save(fb.load(stored, problem), again := tmp_path / "again.npz")
    then = np.load(STORED.with_name("version2-kinds.npz"))
    for path in (stored, again):
        for question, answer in released.ask(fb.load(path, problem), problem).items():
            expected = then[f"{name}/{question}"].astype(float)
            np.testing.assert_allclose(answer, expected, 1e-4, 1e-4 * np.abs(expected).mean())
