"""From a folder to a commit."""

import mmap
import os
import shutil
import socket

import pytest

from perago_runtime.errors import PeragoError
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.protocol.unattended import publish_unattended
from perago_runtime.workspace import filled_folder
from perago_runtime.workspace.folders import Folders
from tests.workspace.site import write


def in_place_with_the_old_times(path):
    before = path.stat()
    with path.open("r+b") as file:
        file.write(b"new")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def replaced_with_the_old_times(path):
    (other := path.with_name("other")).write_bytes(b"new")
    shutil.copystat(path, other)
    other.replace(path)


def through_a_mapping_that_stays(path):
    with path.open("r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    assert mapping[:] == b"old"
    mapping[:] = b"new"
    return mapping


def through_a_hard_link(path):
    os.link(path, link := path.parent.parent / "link")
    in_place_with_the_old_times(link)
    link.unlink()


STEALTHY = [
    in_place_with_the_old_times,
    replaced_with_the_old_times,
    through_a_mapping_that_stays,
    through_a_hard_link,
]


@pytest.mark.parametrize("edit", STEALTHY)
@pytest.mark.parametrize("warm", [False, True], ids=["cold", "warm"])
async def test_an_edit_that_keeps_size_and_times_is_published(site, edit, warm):
    await site.commit({"a": b"old"})
    if warm:
        await site.attempt()

    await site.attempt(lambda path: edit(path / "a"))

    assert await site.files() == {"a": b"new"}


@pytest.mark.parametrize("edit", STEALTHY)
async def test_no_edit_is_missed_or_cached_where_times_cannot_be_believed(local, tmpfs, edit):
    local.folders = Folders(tmpfs)
    old = await local.commit({"a": b"old", "b": b"b"})
    async with local.opened() as abandoned:
        edit(abandoned.path / "a")

    edited = await local.attempt(lambda path: edit(path / "a"), ref=old)
    after = await local.attempt()

    assert (edited.input["a"], edited.downloaded, edited.uploaded) == (b"old", ["a"], ["a"])
    assert after.input == {"a": b"new", "b": b"b"}
    assert after.downloaded == (["a"] if edit is through_a_mapping_that_stays else [])


async def test_two_files_that_swap_names_are_both_published(site):
    await site.commit({"a": b"1", "b": b"2"})

    def swap(path):
        for old, new in ["ac", "ba", "cb"]:
            (path / old).rename(path / new)

    await site.attempt(swap)

    assert await site.files() == {"a": b"2", "b": b"1"}


async def test_the_same_bytes_again_are_no_change_and_stay_cached(site):
    await site.commit(files := {"a": b"1", "large": os.urandom(17 * 2**20)})

    rewritten = await site.attempt(lambda path: write(path, files))

    assert rewritten.changed_nothing
    assert (await site.attempt()).downloaded == []


@pytest.mark.parametrize("offset", [0, 16 * 2**20 - 1, 16 * 2**20, 17 * 2**20 - 1])
async def test_one_byte_anywhere_in_a_large_file_is_a_change(local, offset):
    await local.commit({"large": bytes(17 * 2**20)})

    async with local.opened() as seen:
        with (seen.path / "large").open("r+b") as file:
            os.pwrite(file.fileno(), b"x", offset)

        assert list((await seen.folder.changes()).writes) == ["large"]


@pytest.mark.usefixtures("provable")
async def test_only_files_that_were_touched_are_read(local, monkeypatch):
    await local.commit(dict.fromkeys("abcdef", b"1"))
    read, digest = [], filled_folder.digest
    monkeypatch.setattr(
        filled_folder, "digest", lambda name, *rest: read.append(name[-1]) or digest(name, *rest)
    )

    async with local.opened() as seen:
        write(seen.path, {"a": b"2", "b": b"1", "c": b"longer"})
        edits = await seen.folder.changes()

    assert (sorted(edits.writes), sorted(read)) == (["a", "c"], ["a", "b"])


async def test_the_executable_bit_is_a_change_either_way(site):
    await site.commit({"run": b"#!"})

    await site.attempt(lambda path: (path / "run").chmod(0o755))
    assert (await site.entries())["run"].executable

    await site.attempt(lambda path: (path / "run").chmod(0o644))
    assert not (await site.entries())["run"].executable


async def test_what_moved_is_reported(local):
    await local.commit({"cached": b"1", "gone": b"22"})
    await local.attempt()
    await local.commit({"fresh": b"4444"})

    seen = await local.attempt(lambda path: (path / "gone").rename(path / "moved"))

    assert seen.events["downloaded"] == {"files": 1, "bytes": 4, "cached_files": 2, "cached_bytes": 3}
    assert seen.events["changed"] == {"files": 1, "bytes": 2, "deleted": 1}


def a_socket(path):
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")  # A socket's address is too short for the whole path.
    os.rename("socket", path / "bad")


def a_long_key(path):
    write(path, {"/".join(["bad" * 80] * 5): b""})


UNPUBLISHABLE = {
    "link": lambda path: (path / "bad").symlink_to("good"),
    "link to a folder": lambda path: (path / "bad").symlink_to(path),
    "broken link": lambda path: (path / "bad").symlink_to("nowhere"),
    "pipe": lambda path: os.mkfifo(path / "bad"),
    "socket": a_socket,
    "not UTF-8": lambda path: write(path, {os.fsdecode(b"bad\xff"): b""}),
    "long key": a_long_key,
    "hook": lambda path: write(path, {"_lakefs_actions/bad": b""}),
}


@pytest.mark.parametrize("make", UNPUBLISHABLE.values(), ids=UNPUBLISHABLE)
async def test_what_cannot_be_an_object_fails_by_name_and_nothing_is_published(site, make):
    head = await site.commit({"good": b"1"})

    with pytest.raises(PeragoError, match="bad") as raised:
        await site.attempt(lambda path: [write(path, {"new": b"2"}), make(path)])

    assert raised.value.code == "unpublishable_file"
    assert await site.head() == head
    assert site.in_use() == []
    assert [os.listdir(files) for files in site.cached()] == [["good"]]


async def test_unreadable_files_and_folders_fail_by_name_and_are_cleared_away(remote, unprivileged):
    head = await remote.commit({"closed/a": b"1", "fixed/b": b"2"})
    await remote.attempt()  # Loads modules, while they can still be read.
    remote.root = unprivileged()
    remote.folders = Folders(remote.root, cache_size=0)

    def function(path):
        write(path, {"secret": b"3"})
        for name, mode in [("secret", 0), ("closed", 0), ("fixed", 0o500)]:
            (path / name).chmod(mode)

    with pytest.raises(PeragoError, match="'closed/' cannot be read.*'secret' cannot be read"):
        await remote.attempt(function)

    assert await remote.head() == head
    assert remote.in_use() == []


@pytest.mark.parametrize("replacement", [None, "link"])
async def test_a_folder_that_is_gone_does_not_delete_the_prefix(local, tmp_path, replacement):
    head = await local.commit({"a": b"1"})
    write(elsewhere := tmp_path / "elsewhere", {"theirs": b"2"})

    def function(path):
        shutil.rmtree(path)
        if replacement:
            path.symlink_to(elsewhere)

    with pytest.raises(PeragoError, match="'./' cannot be read"):
        await local.attempt(function)

    assert await local.head() == head
    assert (local.in_use(), local.cached(), os.listdir(elsewhere)) == ([], [], ["theirs"])


LATE = {
    "grown": lambda path: path.write_bytes(path.read_bytes() + b"more"),
    "cut": lambda path: os.truncate(path, 5),
    "rewritten": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "removed": os.unlink,
    "now a pipe": lambda path: [os.unlink(path), os.mkfifo(path)],
}


@pytest.mark.parametrize("size", [10, 600_000])
@pytest.mark.parametrize("late", LATE.values(), ids=LATE)
async def test_a_file_that_changes_after_the_function_returned_is_not_published(site, late, size):
    head = await site.head()

    async with site.opened() as seen:
        write(seen.path, {"a": b"x" * size})
        edits = await seen.folder.changes()
        late(seen.path / "a")
        with pytest.raises(PeragoError, match="files/a'") as raised:
            await publish_unattended(seen.source, edits, fence=HeadFence("soft"), observer=seen)

    assert raised.value.code == "file_changed"
    assert await site.head() == head
