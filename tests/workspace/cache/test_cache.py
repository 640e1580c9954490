"""The cache spares downloads, and nothing that a function does can make it lie."""

import asyncio
import json
import mmap
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from perago_runtime.errors import PeragoError, Unavailable
from perago_runtime.workspace.cache.eviction import Cache
from perago_runtime.workspace.cache.layout import Root
from perago_runtime.workspace.folders import Folders
from tests.workspace.site import Spy, tree, write

FILES = {"a": b"old", "d/b": b"2", "d/e/c": b"3"}
BLOCK = 4096


@pytest.fixture
async def filled(local):
    await local.commit(FILES)
    return local


async def test_only_the_difference_is_downloaded_also_after_our_own_publication(site):
    await site.commit(FILES)
    large = os.urandom(5 * 2**20)
    await site.attempt(lambda path: write(path, {"a": b"ours", "large": large}))
    await site.commit({"d/b": b"theirs", "d/e/c": None, "d/e": b"now a file"})

    seen = await site.attempt()

    assert seen.input == {"a": b"ours", "large": large, "d/b": b"theirs", "d/e": b"now a file"}
    assert seen.downloaded == ["d/b", "d/e"]


@pytest.mark.usefixtures("provable")
async def test_a_cached_file_is_handed_on_without_being_copied(filled):
    inodes = []
    for _ in range(2):
        await filled.attempt(lambda path: inodes.append((path / "a").stat()))

    assert (inodes[0].st_ino, inodes[0].st_ctime_ns) == (inodes[1].st_ino, inodes[1].st_ctime_ns)
    assert (filled.in_use(), len(filled.cached())) == ([], 1)


async def test_a_retry_gets_its_input_back_though_the_attempt_before_published_over_it(site):
    first = await site.commit(FILES)
    await site.attempt(lambda path: write(path, {"a": b"new", "extra": b""}))

    async with site.opened(ref=first) as retry:
        assert (retry.input, retry.downloaded) == (FILES, ["a"])


@pytest.mark.parametrize("read_only", [False, True])
async def test_after_a_failed_run_the_next_sees_the_commit_and_nothing_else(site, read_only):
    await site.commit(FILES)
    with pytest.raises(ZeroDivisionError):
        async with site.opened(read_only=read_only) as failed:
            mode = (failed.path / "d").stat().st_mode
            write(failed.path, {"a": b"bad", "junk/x": b"", "../beside": b""})
            (failed.path / "d/empty").mkdir()
            (failed.path / "d/e/c").unlink()
            (failed.path / "d").chmod(0o711)
            raise ZeroDivisionError
    assert [tree(files) for files in site.cached()] == [{"d/b": b"2"}]

    async with site.opened() as seen:
        assert (seen.input, seen.downloaded) == (FILES, ["a", "d/e/c"])
        assert [str(p.relative_to(seen.path)) for p in sorted(seen.path.rglob("*/"))] == ["d", "d/e"]
        assert (seen.path / "d").stat().st_mode == mode
        assert not (seen.path / "../beside").exists()


async def test_a_cached_file_has_the_mode_of_a_downloaded_one(filled):
    def function(path):
        write(path, {"private": b"1"})
        (path / "private").chmod(0o600)
        (path / "a").chmod(0o400)

    await filled.attempt(function)

    async with filled.opened() as seen:
        assert len({(seen.path / name).stat().st_mode for name in ("private", "a", "d/b")}) == 1
        assert seen.downloaded == []


async def test_a_leaked_descriptor_cannot_reach_the_next_attempt(filled):
    async with filled.opened() as first:
        leaked = os.open(first.path / "a", os.O_WRONLY)
        await first.publish()

    second = await filled.attempt(lambda path: os.write(leaked, b"bad"))
    os.close(leaked)

    assert second.changed_nothing
    assert (await filled.attempt()).input == FILES


async def test_a_mapping_that_writes_on_after_the_upload_does_not_poison_the_cache(filled):
    async with filled.opened() as first:
        with (first.path / "a").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping[:] = b"new"
            await first.publish()
            mapping[:] = b"bad"  # The page is dirty already, so no time moves.

    assert (await filled.attempt()).input["a"] == b"new"


async def test_a_hard_link_out_of_the_folder_is_neither_changed_nor_let_in(filled, tmp_path):
    (theirs := tmp_path / "theirs").write_bytes(b"theirs")
    theirs.chmod(0o600)
    await filled.attempt(lambda path: [os.link(theirs, path / "in"), os.link(path / "a", tmp_path / "out")])

    def function(path):
        (tmp_path / "out").write_bytes(b"bad")
        write(path, {"in": b"edited"})

    await filled.attempt(function)

    assert await filled.files() == FILES | {"in": b"edited"}
    assert (theirs.read_bytes(), stat.S_IMODE(theirs.stat().st_mode)) == (b"theirs", 0o600)


async def test_a_subprocess_that_stays_in_the_folder_cannot_reach_the_next_attempt(filled):
    script = "input(); open('a', 'w').write('bad'); open('stray', 'w')"
    async with filled.opened() as first:
        leftover = subprocess.Popen([sys.executable, "-c", script], cwd=first.path, stdin=subprocess.PIPE)

    second = await filled.attempt(lambda path: leftover.communicate(b"\n"))

    assert leftover.returncode == 0
    assert (second.changed_nothing, second.downloaded) == (True, [])
    assert len(filled.cached()) == 1
    assert (await filled.attempt()).input == FILES


def edited(files):
    before = (files / "a").stat()
    write(files, {"a": b"bad", "planted": b""})
    os.utime(files / "a", ns=(before.st_atime_ns, before.st_mtime_ns))


def newer_format(files):
    header, rest = (files.parent / "manifest").read_text().split("\n", 1)
    (files.parent / "manifest").write_text(json.dumps(json.loads(header) | {"format": 2}) + "\n" + rest)


DAMAGE = {
    "edited": (edited, ["a"]),
    "a folder deleted": (lambda files: shutil.rmtree(files / "d"), ["d/b", "d/e/c"]),
    "all files deleted": (shutil.rmtree, list(FILES)),
    "root deleted": (lambda files: shutil.rmtree(files.parents[2]), list(FILES)),
    "manifest cut": (lambda files: os.truncate(files.parent / "manifest", 60), list(FILES)),
    "manifest of a newer release": (newer_format, list(FILES)),
}


@pytest.mark.parametrize(("damage", "again"), DAMAGE.values(), ids=DAMAGE)
async def test_damage_to_the_cache_costs_only_a_download(filled, damage, again):
    await filled.attempt()
    damage(*filled.cached())

    seen = await filled.attempt()

    assert (seen.input, seen.downloaded, seen.changed_nothing) == (FILES, again, True)


async def test_files_from_before_a_restart_are_hashed_before_they_are_believed(filled):
    await filled.attempt()
    (files,) = filled.cached()
    # As after a power cut: other bytes, under the very status that the manifest has.
    write(files, {"a": b"\0\0\0"})
    header, rows = map(json.loads, (files.parent / "manifest").read_text().splitlines())
    now = (files / "a").stat()
    next(row for row in rows if row[0] == "a")[-2:] = now.st_mtime_ns, now.st_ctime_ns
    (files.parent / "manifest").write_text(f"{json.dumps(header)}\n{json.dumps(rows)}\n")
    files.parent.rename(files.parent.with_suffix(".anotherboot"))

    seen = await filled.attempt()

    assert (seen.input, seen.downloaded) == (FILES, ["a"])


async def test_a_failed_download_leaves_no_part_of_a_file_and_keeps_what_was_cached(filled):
    class Breaking(Spy):
        async def download(self, commit, files):
            Path(next(iter(files))).write_bytes(b"ha")
            raise Unavailable("It broke off.")

    await filled.attempt()
    await filled.commit({"new": b"half"})
    with pytest.raises(Unavailable):
        await filled.attempt(through=Breaking)

    seen = await filled.attempt()

    assert (seen.input["new"], seen.downloaded) == (b"half", ["new"])


async def test_an_attempt_copies_from_one_that_is_running_but_not_what_that_one_changed(filled):
    async with filled.opened() as running:
        write(running.path, {"a": b"bad"})
        (running.path / "d/b").unlink()
        os.mkfifo(running.path / "d/b")

        async with filled.opened() as other:
            assert (other.input, other.downloaded) == (FILES, ["a", "d/b"])
            write(other.path, {"d/e/c": b"theirs"})
        assert (running.path / "d/e/c").read_bytes() == b"3"


async def test_a_task_on_an_overlapping_prefix_copies_what_they_share(filled):
    await filled.attempt(prefix="d")

    inner, outer = await filled.attempt(prefix="d/e"), await filled.attempt()

    assert (inner.input, inner.downloaded) == ({"c": b"3"}, [])
    assert (outer.input, outer.downloaded) == (FILES, ["a"])


async def test_attempts_that_start_cold_together_download_once(local):
    await local.commit(files := {f"f{n}": b"%d" % n for n in range(200)})

    attempts = await asyncio.gather(*(local.attempt() for _ in range(3)))

    assert all(seen.input == files for seen in attempts)
    assert sorted(len(seen.downloaded) for seen in attempts) == [0, 0, 200]
    assert local.in_use() == []


async def test_the_next_step_waits_for_the_folder_of_the_one_that_published_its_input(filled):
    listed = asyncio.Event()

    class Noting(Spy):
        async def entries(self, commit, prefix=""):
            async for entry in self.real.entries(commit, prefix):
                yield entry
            listed.set()

    async with filled.opened() as first:
        write(first.path, {"a": b"new"})
        await first.publish()
        second = asyncio.create_task(filled.attempt(through=Noting))
        await listed.wait()
        await asyncio.wait([second], timeout=0.3)  # Its chance to go ahead without us.

    assert ((await second).input["a"], (await second).downloaded) == (b"new", [])


async def test_the_folder_that_was_used_longest_ago_goes_first(local):
    await local.commit({f"{name}/file": name.encode() * BLOCK for name in "abc"})
    local.folders = Folders(local.root, cache_size=2 * BLOCK)

    for prefix in "abac":
        await local.attempt(prefix=prefix)

    assert [tree(files)["file"][:1] for files in local.cached()] == [b"a", b"c"]


async def test_of_a_folder_that_is_larger_than_the_cache_a_part_is_kept(filled):
    filled.folders = Folders(filled.root, cache_size=2 * BLOCK)
    await filled.attempt()

    seen = await filled.attempt()

    assert (seen.input, len(seen.downloaded)) == (FILES, 1)


async def test_a_cache_of_no_size_keeps_nothing(filled):
    await filled.attempt()
    filled.folders = Folders(filled.root, cache_size=0)

    await filled.attempt(lambda path: write(path, {"new": b""}), prefix="d")

    assert (filled.cached(), filled.in_use()) == ([], [])


async def test_the_cache_gives_way_before_input_is_refused_but_only_if_that_helps(local):
    await local.commit({f"{name}/file": name.encode() * BLOCK for name in "abc"})
    for prefix in "abc":
        await local.attempt(prefix=prefix)
    cache = Cache(Root(local.root), 2**30, free=lambda _: (4 - len(local.cached())) * BLOCK)

    with pytest.raises(PeragoError, match="20,480 bytes.*16,384 bytes"):
        cache.make_room(5 * BLOCK)
    assert len(local.cached()) == 3

    cache.trim()  # To half of what the disk would have free.
    assert len(local.cached()) == 2

    cache.make_room(3 * BLOCK)
    assert [tree(files)["file"][:1] for files in local.cached()] == [b"c"]


async def test_an_attempt_that_is_cancelled_at_any_point_leaves_no_folder_in_use(filled):
    for delay in (0, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032):
        attempt = asyncio.create_task(filled.attempt())
        await asyncio.sleep(delay)
        attempt.cancel()
        await asyncio.wait([attempt])

        assert not filled.root.exists() or filled.in_use() == []
    assert (await filled.attempt()).input == FILES
