import os

import pytest

from perago_runtime.errors import Unavailable, UsageError
from perago_runtime.workspace.copying import copy_out
from tests.workspace.site import Spy, additions, tree, write


async def test_additions_are_the_files_that_differ_and_never_a_delete(site, tmp_path):
    await site.commit({"d/same": b"1", "d/edited": b"1", "d/only theirs": b"1"})
    write(mine := tmp_path / "mine", {"same": b"1", "edited": b"2", "new/a": b"", ".env": b"", "ours/x": b""})

    edits = await additions(
        mine, await site.source(), "d/", skip=[mine / ".env", mine / "ours", tmp_path / "x"]
    )

    assert (sorted(edits.writes), list(edits.deletes)) == (["d/edited", "d/new/a"], [])


async def test_copying_out_overwrites_and_deletes_nothing(site, tmp_path):
    head = await site.commit({"d/a": b"new", "d/e/b": b"2", "d/marked/": b"", "other": b"3"})
    write(mine := tmp_path / "mine", {"a": b"old", "kept": b"mine"})

    assert await copy_out(site.repository, head, "d/", mine) == (2, 1, [])
    assert tree(mine) == {"a": b"new", "e/b": b"2", "kept": b"mine"}
    assert sorted(os.listdir(mine)) == ["a", "e", "kept", "marked"]


async def test_making_a_folder_equal_spares_its_own_git_and_env(local, tmp_path):
    head = await local.commit(
        dict.fromkeys([".env", ".git/config", ".git/hooks/a", "d/.env", "f"], b"theirs")
    )
    write(mine := tmp_path / "mine", own := {".env": b"mine", ".git/config": b"mine"})

    assert await copy_out(local.repository, head, "", mine, delete=True) == (
        2,
        0,
        [".env", ".git/config", ".git/hooks/a"],
    )
    assert tree(mine) == own | {"d/.env": b"theirs", "f": b"theirs"}


async def test_copying_out_follows_no_link_out_of_the_folder(local, tmp_path):
    head = await local.commit({"e/b": b"2"})
    (mine := tmp_path / "mine").mkdir()
    (mine / "e").symlink_to(tmp_path)

    with pytest.raises(UsageError, match="in the way of 'e'"):
        await copy_out(local.repository, head, "", mine)

    assert not (tmp_path / "b").exists()


async def test_a_failed_download_leaves_the_folder_as_it_was(local, tmp_path):
    class Breaking(Spy):
        async def download(self, commit, files):
            await super().download(commit, files)
            raise Unavailable("It broke off.")

    head = await local.commit({"a": b"new"})
    write(mine := tmp_path / "mine", {"a": b"old"})

    with pytest.raises(Unavailable):
        await copy_out(Breaking(local.repository), head, "", mine)

    assert (tree(mine), os.listdir(mine)) == ({"a": b"old"}, ["a"])


async def test_copying_out_leaves_modes_and_untouched_files_alone(local, tmp_path):
    head = await local.commit({"same": b"1", "edited": b"new"})
    write(mine := tmp_path / "mine", {"same": b"1", "edited": b"old"})
    for name in ("same", "edited"):
        (mine / name).chmod(0o600)
    before = (mine / "same").stat()

    await copy_out(local.repository, head, "", mine)

    assert (mine / "same").stat().st_ctime_ns == before.st_ctime_ns
    assert ((mine / "edited").stat().st_mode, (mine / "edited").read_bytes()) == (before.st_mode, b"new")
