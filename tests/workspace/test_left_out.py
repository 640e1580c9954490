"""What a folder holds that a commit does not, and what a commit knows that a folder does not."""

import shutil
import subprocess

import pytest

from perago_runtime.errors import PeragoError
from perago_runtime.ports.store import LocalFile
from perago_runtime.workspace.folders import Folders
from tests.workspace.site import write


def advice(seen):
    return " ".join(fields.get("advice", "") for fields in seen.events.values()).strip()


async def test_output_that_exclude_ignored_is_named(local):
    only = await local.attempt(lambda path: write(path, {"clean/day.csv": b"1"}), exclude=["clean"])
    beside = await local.attempt(lambda path: write(path, {"a.tmp": b"", "a": b""}), exclude=["*.tmp"])

    assert "'clean/day.csv'" in advice(only)
    assert (advice(beside), beside.events["ignored"]) == ("", {"paths": "'a.tmp'"})


async def test_empty_folders_are_named_unless_the_commit_has_them(local):
    await local.commit({"marked/": b""})

    seen = await local.attempt(lambda path: (path / "d/e").mkdir(parents=True))

    assert "find 'd/e/'. " in advice(seen)
    assert "keep_empty=True" in advice(seen)
    assert advice(await local.attempt()) == ""


@pytest.mark.skipif(not shutil.which("git"), reason="There is no git.")
async def test_with_keep_empty_a_packed_git_repository_survives(site, monkeypatch):
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", "/dev/null")

    def git(path, *words):
        command = ["git", "--git-dir=.git", "-c", "user.name=A", "-c", "user.email=a@example.com", *words]
        return subprocess.run(command, cwd=path, check=True, capture_output=True, text=True).stdout

    def function(path):
        for words in (["init"], ["commit", "--allow-empty", "-m", "First"], ["gc"]):
            git(path, *words)

    assert advice(await site.attempt(function, keep_empty=True)) == ""
    site.folders = Folders(site.root.with_name("cold"))

    async with site.opened(keep_empty=True) as seen:
        assert git(seen.path, "log", "--format=%s") == "First\n"
        assert not await seen.folder.changes()


async def test_keep_empty_keeps_to_the_selection_and_a_marker_goes_with_its_folder(local):
    await local.commit({"in/emptied/a": b"1", "in/gone/": b""})

    def function(path):
        (path / "in/emptied/a").unlink()
        (path / "in/gone").rmdir()
        for name in ("out", "in/tmp"):
            (path / name).mkdir()

    await local.attempt(function, keep_empty=True, include=["in"], exclude=["in/tmp"])

    assert list(await local.entries()) == ["in/emptied/"]


async def test_a_new_files_type_comes_from_its_extension(site):
    types = {"a.html": "text/html", "B.PDF": "application/pdf", "c.csv.gz": "application/gzip"}

    await site.attempt(lambda path: write(path, dict.fromkeys([*types, "html", "x.html/y"], b"1")))

    found = {key: entry.content_type for key, entry in (await site.entries()).items()}
    assert {
        key: kind for key, kind in found.items() if kind not in (None, "application/octet-stream")
    } == types


async def test_moved_and_copied_bytes_keep_their_type_and_metadata(site, tmp_path):
    def labelled(name, data):
        (tmp_path / name).write_bytes(data)
        return LocalFile(str(tmp_path / name), len(data), False, f"text/x-{name}", (("owner", name),))

    await site.commit({name: labelled(name, name.encode()) for name in "abcde"})

    def function(path):
        (path / "a").rename(path / "moved.pdf")
        shutil.copy(path / "b", path / "copied")
        (path / "c").replace(path / "d")
        write(path, {"e": b"b", "new.txt": b"n"})

    await site.attempt(function)

    found = {key: (entry.content_type, dict(entry.metadata)) for key, entry in (await site.entries()).items()}
    origins = {"moved.pdf": "a", "b": "b", "copied": "b", "d": "c", "e": "e"}
    assert found.pop("new.txt") == ("text/plain", {})
    assert found == {key: (f"text/x-{name}", {"owner": name}) for key, name in origins.items()}


@pytest.mark.parametrize("prefix", ["prices/tea.csv", "prices/tea.csv/2025/q1"])
async def test_a_prefix_that_is_a_file_or_lies_under_one_is_refused(site, prefix):
    await site.commit({"prices/tea.csv": b"1"})

    with pytest.raises(PeragoError, match="'prices/tea.csv' is a file.*include=.'tea.csv'") as raised:
        await site.attempt(prefix=prefix)

    assert (raised.value.code, raised.value.terminal) == ("unusable_key", True)
    assert (await site.attempt(prefix="prices/tea")).input == {}
