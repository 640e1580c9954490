"""A transaction that cannot publish never destroys its files."""

import errno
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from perago_runtime import PublishFenceError, transaction


def collide():
    with pytest.raises(PublishFenceError) as raised, transaction("local/main") as loser:
        (place := loser.path).joinpath("work").write_text("hours of it")
        with transaction("local/main") as winner:
            (winner.path / "a").write_text("1")
    assert str(raised.value).endswith(f"Your files are kept in {loser.path}")
    return place, loser.path


def test_files_that_fit_nowhere_stay_where_they_are_for_good(tmp_path, monkeypatch):
    (tmp_path / ".perago").mkdir()
    (tmp_path / ".perago/kept").touch()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / ".perago/kept"))

    place, kept = collide()
    for _ in range(2):
        with transaction("local/main") as later:
            assert os.listdir(later.path) == ["a"]

    assert (kept, (kept / "work").read_text()) == (place, "hours of it")


def test_a_copy_that_runs_out_of_room_is_taken_back(tmp_path, monkeypatch):
    def to_another_disk(path, target, rename=Path.rename):
        if target.name == "files":
            raise OSError(errno.EXDEV, "Another disk")
        return rename(path, target)

    def full(source, target, **_):
        Path(target).write_text("hou")
        raise OSError(errno.ENOSPC, "No space")

    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setattr(Path, "rename", to_another_disk)
    monkeypatch.setattr(shutil, "copyfile", full)

    place, kept = collide()

    assert (kept, (kept / "work").read_text()) == (place, "hours of it")
    assert os.listdir(tmp_path / "tmp") == os.listdir(tmp_path / ".perago/kept") == []
