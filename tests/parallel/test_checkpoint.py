import errno
import fcntl
import os
import platform
import resource
import shutil
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from parallel.sample_tasks import squares

from nlceq_hpc.exceptions import InputError, NlceqError, NlceqWarning, Stopped
from nlceq_hpc.parallel import Work, write_atomically
from nlceq_hpc.parallel.checkpoint import folder_lock
from nlceq_hpc.parallel.checkpoint.fingerprint import fingerprint
from nlceq_hpc.parallel.checkpoint.journal import FILE_NAME

IDENTITY = {"model": "growth", "grid": "level 1"}
ITEMS = [1, 2, 3, 4]
SQUARES = [1, 4, 9, 16]


def run(folder, maps=(ITEMS,), identity=IDENTITY, **options):
    """Return the maps' results, and the items that had to be computed."""
    work, computed = Work(), []

    def task(item):
        computed.append(item)
        return {"square": np.array(item) ** 2}

    with work.checkpoint(folder, identity, **{"resume": True} | options):
        return [squares(work, items, task=task) for items in maps], computed


def test_a_spent_budget_stops_but_every_resume_advances(tmp_path):
    for _ in ITEMS[1:]:
        with pytest.raises(Stopped, match="time budget.*--resume"):
            run(tmp_path, seconds=0)
    assert run(tmp_path, seconds=0) == ([SQUARES], [4])


def test_only_an_unchanged_sequence_of_maps_is_replayed(tmp_path):
    assert run(tmp_path, [[1], [1], [2], [3]])[1] == [1, 1, 2, 3]
    assert run(tmp_path, [[1], [1], [5], [3]]) == ([[1], [1], [25], [9]], [5, 3])


def test_a_remembered_step_is_skipped_with_its_maps_and_later_ones_are_replayed(tmp_path):
    def attempt(identity):
        work, computed = Work(), []

        def task(item):
            computed.append(item)
            return {"square": np.array(item) ** 2}

        with work.checkpoint(tmp_path, IDENTITY, resume=True):
            step = work.remember(
                "step", identity, lambda: {"x": np.array(squares(work, [2], task=task))}
            )
            return step["x"].tolist(), squares(work, [3], task=task), computed

    assert attempt("a") == ([4], [9], [2, 3])
    assert attempt("a") == ([4], [9], [])
    assert attempt("b") == ([4], [9], [2, 3])


def test_arrays_come_back_exactly(tmp_path):
    saved = {
        "transposed": np.random.default_rng(0).normal(size=(3, 5)).T,
        "empty": np.empty((0, 4), np.int32),
        "flag": np.array(True),
        "text": np.array(["newton", "ipopt"]),
    }
    for task in (lambda item: saved, None):
        work = Work()
        with work.checkpoint(tmp_path, IDENTITY, resume=True):
            [(_, result)] = work.map("a", task, [0])
    for name, array in saved.items():
        np.testing.assert_array_equal(result[name], array, strict=True)


def test_a_version_1_checkpoint_is_read(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "data/checkpoint_v1.journal", tmp_path / FILE_NAME)
    assert run(tmp_path) == ([SQUARES], [])
    assert run(tmp_path, [ITEMS, [5]]) == ([SQUARES, [25]], [5])
    assert run(tmp_path, [ITEMS, [5]])[1] == []


def test_a_different_job_is_refused_by_its_part(tmp_path):
    run(tmp_path)
    with pytest.raises(InputError, match="in its grid;"):
        run(tmp_path, identity=IDENTITY | {"grid": "level 2"})
    assert run(tmp_path)[1] == []


def test_a_checkpoint_is_not_lost_unless_asked(tmp_path):
    run(tmp_path)
    with pytest.raises(InputError, match="--resume.*--overwrite"):
        run(tmp_path, resume=False)
    assert run(tmp_path, resume=False, overwrite=True)[1] == ITEMS


def test_a_finished_run_leaves_nothing(tmp_path):
    work = Work()
    (tmp_path / ".solution.123.partial.h5").write_text("left by a killed run")
    with work.checkpoint(tmp_path, IDENTITY, resume=False):
        squares(work, ITEMS)
        work.finish_checkpoint()
    assert list(tmp_path.iterdir()) == []


def test_a_checkpoint_cut_or_damaged_anywhere_keeps_what_came_before(tmp_path):
    run(tmp_path)
    path = tmp_path / FILE_NAME
    whole = path.read_bytes()
    recomputed = set()
    for place in range(25, len(whole), 23):
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for damaged in (whole[:place], flipped):
            path.write_bytes(damaged)
            with warnings.catch_warnings(action="ignore"):
                results, computed = run(tmp_path)
            assert results == [SQUARES] and path.read_bytes() == whole
            recomputed.add(len(computed))
    assert recomputed == {1, 2, 3, 4}
    path.write_bytes(whole[:-1])
    with pytest.warns(NlceqWarning, match="cut short.*the 3 batches before that are kept"):
        run(tmp_path)


@pytest.mark.parametrize(
    ("content", "message"), [(b"nlceq-hpc checkpoint 3\n", "newer"), (b"PK\3\4", "unknown")]
)
def test_a_foreign_file_is_refused_and_kept(tmp_path, content, message):
    (tmp_path / FILE_NAME).write_bytes(content)
    with pytest.raises(InputError, match=message):
        run(tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == content


def test_a_full_disk_keeps_earlier_work(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(NlceqError, match="cannot save the checkpoint.*--resume"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (350, limits[1]))
        try:
            run(tmp_path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with warnings.catch_warnings(action="error"):
        assert run(tmp_path) == ([SQUARES], [3, 4])


def no_flock(*arguments):
    raise OSError(errno.ENOSYS, "Function not implemented")


def flock_of_another_machine(*arguments):
    """Succeeds, whoever holds the file."""


@pytest.mark.parametrize("flock", [fcntl.flock, no_flock, flock_of_another_machine])
def test_two_runs_cannot_hold_one_folder(tmp_path, monkeypatch, flock):
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(folder_lock, "_PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(folder_lock, "_HEARTBEAT_SECONDS", 0.05)
    holder = Work().checkpoint(tmp_path, IDENTITY, resume=True)
    with holder, pytest.raises(InputError, match="another run"):
        run(tmp_path, overwrite=True)
    assert run(tmp_path)[0] == [SQUARES]


def test_without_flock_a_dead_owners_lock_is_taken(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", no_flock)
    with subprocess.Popen(["true"]) as dead:
        (tmp_path / ".owner").write_text(f"{dead.pid} {platform.node()}")
    assert run(tmp_path)[0] == [SQUARES]
    (tmp_path / ".owner").write_text("1 another-machine")
    os.utime(tmp_path / ".owner", (0, 0))
    assert run(tmp_path)[0] == [SQUARES]


def test_a_lock_that_another_machine_has_stopped_touching_is_outlasted(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_lock, "_STALE_SECONDS", 0.3)
    (tmp_path / ".owner").write_text("1 another-machine")
    began = time.monotonic()
    assert run(tmp_path)[0] == [SQUARES]
    assert time.monotonic() - began >= 0.3


def test_a_run_whose_folder_was_taken_over_writes_no_more(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_lock, "_HEARTBEAT_SECONDS", 0.01)

    def held_up(item):
        (tmp_path / "new").write_text("1 another-machine")
        (tmp_path / "new").replace(tmp_path / ".owner")
        time.sleep(0.5)
        return {}

    work = Work()
    taken = pytest.raises(NlceqError, match="another run took this folder")
    with taken, work.checkpoint(tmp_path, IDENTITY, resume=True):
        list(work.map("a", held_up, [1]))
    assert [path.name for path in tmp_path.iterdir()] == [".owner"]


def test_a_fingerprint_follows_content_alone():
    square = np.arange(4.0).reshape(2, 2)
    assert fingerprint([square, square]) == fingerprint([square.copy(), np.asfortranarray(square)])
    values = [square, square.T, square.ravel(), range(4), range(5), slice(4), "4", 4, [4], [[4]]]
    values += [np.float32(4), {"a": 4}, {"b": 4}, Path("a"), Path("b"), [1, 23], [12, 3]]
    assert len(set(map(fingerprint, values))) == len(values)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "summary.json"
    with write_atomically(path) as temporary:
        temporary.write_text("old")
    full = pytest.raises(NlceqError, match="summary.json: cannot write the file: No space")
    with full, write_atomically(path) as temporary:
        temporary.write_text("ne")
        raise OSError(errno.ENOSPC, "")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
