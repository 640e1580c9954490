"""A commit gives the same folder, warm or cold."""

import json
import os
import stat
import time
import zipfile
from dataclasses import replace

import pytest

from perago_runtime.workspace.folders import Folders
from tests.workspace.site import Spy, additions, write

DAY = 86400
THEN = 1_600_000_000


def listing_with(change):
    class Changed(Spy):
        async def entries(self, commit, prefix=""):
            async for entry in self.real.entries(commit, prefix):
                self.true[entry.key, commit] = entry
                yield replace(entry, **change(entry))

        async def download(self, commit, files):
            await super().download(commit, {path: self.true[e.key, commit] for path, e in files.items()})

    Changed.true = {}
    return Changed


def stored_at(times):
    return listing_with(lambda entry: {"modified": times[entry.key]})


async def looks(site, **options):
    async with site.opened(**options) as seen:
        paths = [seen.path, *seen.path.rglob("*")]
        return {str(p.relative_to(seen.path)): (p.stat().st_mtime, p.stat().st_mode) for p in paths}


async def test_files_have_their_objects_times_whether_downloaded_uploaded_cached_or_borrowed(site):
    await site.commit({"theirs": b"1", "d/touched": b"2", "marked/": b""})
    await site.attempt(lambda path: [write(path, {"d/e/ours": b"3"}), os.utime(path / "d/touched")])

    async with site.opened():
        borrowed = await looks(site)
    warm = await looks(site)
    site.folders = Folders(site.root.with_name("cold"))
    cold = await looks(site)

    assert warm == cold == borrowed
    for key, entry in (await site.entries()).items():
        assert cold[key.rstrip("/")][0] == pytest.approx(entry.modified, abs=1e-5)


async def test_a_folder_is_as_new_as_the_newest_object_in_it(local):
    times = {"a": THEN, "d/b": THEN + 1, "d/e/c": THEN + 2, "f/g": THEN - 1}
    await local.commit(dict.fromkeys(times, b"1"))

    found = await looks(local, through=stored_at(times))

    assert [found[folder][0] for folder in (".", "d", "d/e", "f")] == [THEN + 2] * 3 + [THEN - 1]


async def test_the_same_bytes_stored_again_have_the_new_time_and_are_not_downloaded(local):
    await local.commit({"a": b"1"})
    await looks(local, through=stored_at({"a": THEN}))

    async with local.opened(through=stored_at({"a": THEN + 5})) as seen:
        assert ((seen.path / "a").stat().st_mtime, seen.downloaded) == (THEN + 5, [])


async def test_times_from_a_clock_that_is_ahead_keep_their_order_and_come_before_any_write(local):
    now = int(time.time())
    times = {"old": THEN, "out": now + DAY, "src": now + DAY + 1}
    await local.commit(dict.fromkeys(times, b"1"))

    async with local.opened(through=stored_at(times)) as seen:
        write(seen.path, {"new": b""})
        old, out, src, new = ((seen.path / name).stat().st_mtime for name in [*times, "new"])

    assert THEN == old < out < src < new


async def test_an_object_with_no_time_can_go_into_a_zip_archive(local, tmp_path):
    await local.commit({"a": b"1"})

    async with local.opened(through=stored_at({"a": 0})) as seen:
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            archive.write(seen.path / "a", "a")
            assert archive.getinfo("a").date_time[0] == 1980


async def test_a_cache_that_the_first_release_left_is_used_and_gets_the_times(local):
    await local.commit({"a": b"1"})
    await local.attempt()
    (files,) = local.cached()
    os.utime(files / "a")
    found, manifest = (files / "a").stat(), files.parent / "manifest"
    row = json.loads(manifest.read_text().splitlines()[1])[0][:3]
    row += [found.st_size, found.st_mode, 1, found.st_ino, found.st_mtime_ns, found.st_ctime_ns]
    manifest.write_text(f'{{"format": 1, "prefix": ""}}\n{json.dumps([row])}\n')
    (files.parent / "bait").unlink(missing_ok=True)

    async with local.opened(through=stored_at({"a": THEN})) as seen:
        assert ((seen.path / "a").stat().st_mtime, seen.downloaded) == (THEN, [])


async def test_modes_follow_this_process_and_not_the_one_that_filled_the_cache(local):
    await local.commit({"d/a": b"1"})
    before = os.umask(0o077)
    try:
        await local.attempt()
        os.umask(0o022)
        found = await looks(local)
    finally:
        os.umask(before)

    assert [stat.S_IMODE(found[path][1]) for path in (".", "d", "d/a")] == [0o755, 0o755, 0o644]


async def test_extended_attributes_do_not_reach_the_next_attempt(local):
    await local.commit({"d/a": b"1"})
    names = [".", "d", "d/a", "new"]
    async with local.opened() as first:
        write(first.path, {"new": b"2"})
        try:
            for name in names:
                os.setxattr(first.path / name, "user.done", b"yes")
        except (OSError, AttributeError):
            pytest.skip("This file system has no extended attributes.")
        await first.publish()

    async with local.opened() as seen:
        assert [name for name in names if "user.done" in os.listxattr(seen.path / name)] == []


async def test_an_empty_checksum_proves_nothing(local, tmp_path):
    blank = listing_with(lambda entry: {"checksum": ""})
    first, second = await local.commit({"a": b"one"}), await local.commit({"a": b"two"})
    await local.attempt(ref=first, through=blank)

    async with local.opened(ref=second, through=blank) as cached:
        borrowed = await local.attempt(ref=first, through=blank)
    assert (cached.input, borrowed.input) == ({"a": b"two"}, {"a": b"one"})

    write(tmp_path / "mine", {"a": b"one"})
    edits = await additions(tmp_path / "mine", await local.source(blank(local.repository)), "")
    assert list(edits.writes) == ["a"]
