"""From a commit to a folder."""

import os
import re
from pathlib import Path

import pytest

from perago_runtime.errors import PeragoError
from perago_runtime.ports.hook import HOOK, HOOK_KEY
from perago_runtime.ports.store import Entry
from perago_runtime.workspace.folders import Folders
from perago_runtime.workspace.paths import keys
from tests.workspace.site import Spy, tree, write

AWKWARD = [
    *(
        "a b",
        " lead",
        "trail ",
        "a%20b",
        "%2e%2e",
        "a+b",
        "a#b?c=d&e;f",
        "${x}",
        "[b]",
        "*",
        "a\\b",
        "a\nb",
        "a\tb",
    ),
    *("'\"", "-rf", "~", "...", ".hidden", "é", "e\u0301", "名前/😀", "x" * 255, "Case", "case"),
    # In key order `o-` and `o.` come before `o/`, and `o0` after it. A walk meets them otherwise.
    *("o-1", "o.1", "o/1", "o0"),
]


async def test_awkward_names_go_up_and_come_back_and_a_rerun_changes_nothing(site):
    files = {name: name.encode() for name in AWKWARD}

    await site.attempt(lambda path: write(path, files), prefix="da ta")
    site.folders = Folders(site.root.with_name("elsewhere"))
    rerun = await site.attempt(lambda path: write(path, files), prefix="da ta")

    assert await site.files() == {f"da ta/{name}": data for name, data in files.items()}
    assert rerun.input == files
    assert rerun.changed_nothing


async def test_a_prefix_is_a_folder_and_hooks_are_out_of_sight(site):
    await site.commit({"data/a": b"1", "data2/b": b"2", "data": b"3", HOOK_KEY: HOOK})

    assert (await site.attempt(prefix="data")).input == {"a": b"1"}
    await site.commit({"data": None})
    assert (await site.attempt()).input == {"data/a": b"1", "data2/b": b"2"}


async def test_hidden_and_empty_files_markers_and_modes_outlast_a_task_that_left_them_alone(site):
    await site.commit({"d/": b"", "d/.hidden": b"h", "d/empty": b"", "d/marked/": b"", "d/run": b"#!"})
    await site.attempt(lambda path: (path / "run").chmod(0o755), prefix="d")
    before = await site.entries()
    site.folders = Folders(site.root.with_name("elsewhere"))

    def function(path):
        assert (path / "marked").is_dir()
        assert [os.access(path / name, os.X_OK) for name in ("run", "empty")] == [True, False]
        write(path, {"new": b""})

    await site.attempt(function, prefix="d")

    after = await site.entries()
    assert after.pop("d/new").size == 0
    assert after == before


async def test_a_marker_goes_with_its_folder(site):
    await site.commit({"gone/": b"", "emptied/": b"", "emptied/a": b"1", "replaced/": b""})

    def function(path):
        (path / "gone").rmdir()
        (path / "emptied/a").unlink()
        (path / "replaced").rmdir()
        write(path, {"replaced": b"a file"})

    await site.attempt(function)

    assert await site.files() == {"emptied/": b"", "replaced": b"a file"}


@pytest.mark.parametrize(
    "bad",
    [
        ["d/../../escaped"],
        ["d//abs"],
        ["d/a//b"],
        ["d/./a"],
        ["d/a", "d/a/b"],
        ["d/" + "é" * 128],
        ["d/a\0"],
        ["d/m/"],
    ],
    ids=["dots", "absolute", "empty", "dot", "both", "long", "nul", "marker with bytes"],
)
async def test_a_key_that_cannot_be_a_file_fails_by_name_and_nothing_is_written(site, bad):
    await site.commit(dict.fromkeys(["d/good", *bad], b"1"))

    with pytest.raises(PeragoError) as raised:
        await site.attempt(lambda path: pytest.fail("The function ran."), prefix="d")

    assert (raised.value.code, raised.value.terminal) == ("unusable_key", True)
    assert repr(bad[0])[:30] in raised.value.reason
    assert len(raised.value.describe()) < 500
    assert tree(site.root) == {}
    assert site.in_use() == []


class IgnoringCase(Spy):
    """Writes as a disk would that takes names in any case for the first that it saw."""

    async def download(self, commit, files):
        for path, entry in files.items():
            target = Path(path)
            names = [name for name in os.listdir(target.parent) if name.lower() == target.name.lower()]
            await super().download(commit, {target.with_name((names or [target.name])[0]): entry})


class Normalising(Spy):
    async def download(self, commit, files):
        await super().download(commit, {t.replace("é", "e\u0301"): e for t, e in files.items()})


@pytest.mark.parametrize(("disk", "names"), [(IgnoringCase, ["Readme", "readme"]), (Normalising, ["é"])])
async def test_a_disk_that_merges_or_changes_names_fails_by_name(site, disk, names):
    await site.commit(dict.fromkeys(names, b"1"))

    with pytest.raises(PeragoError, match=f"(?i)'{names[0]}' is changed by this file system") as raised:
        await site.attempt(through=disk)

    assert raised.value.code == "unusable_key"


async def test_a_mistyped_prefix_is_reported_as_an_empty_folder(site):
    await site.commit({"sales/a": b"1"})

    assert (await site.attempt(prefix="slaes")).events["empty_input"]["prefix"] == "slaes"
    assert "empty_input" not in (await site.attempt(prefix="sales")).events


async def test_input_larger_than_the_disk_is_refused_with_both_numbers_before_any_download(remote, lakefs):
    branch, query = f"/repositories/{remote.repository.name}/branches/main", {"path": "huge"}
    staging = lakefs.get(f"{branch}/staging/backing", params=query)
    claim = {"staging": staging, "checksum": "x", "size_bytes": 2**60}
    lakefs.put(f"{branch}/staging/backing", params=query, json=claim)
    lakefs.commit(remote.repository.name, "main", {})
    spy = Spy(remote.repository)

    with pytest.raises(PeragoError) as raised:
        await remote.attempt(through=lambda _: spy)

    assert (raised.value.code, raised.value.terminal) == ("disk_full", False)
    assert re.search(r"need 1.0 EiB \([\d,]+ bytes\).* has .* \([\d,]+ bytes\) free", raised.value.reason)
    assert spy.downloaded == []
    assert remote.in_use() == []


async def test_a_disk_that_fills_up_during_the_download_is_named(local):
    class Full(Spy):
        async def download(self, commit, files):
            raise OSError(28, "No space left on device")

    await local.commit({"a": b"1"})

    with pytest.raises(PeragoError, match="PERAGO_WORKSPACE_ROOT") as raised:
        await local.attempt(through=Full)

    assert raised.value.code == "disk_full"


async def test_the_listing_stops_at_the_first_file_over_the_limit(local):
    class Endless(Spy):
        listed = 0

        async def entries(self, commit, prefix=""):
            while True:
                self.listed += 1
                yield Entry(str(self.listed), 0, "")

    endless = Endless(local.repository)

    with pytest.raises(PeragoError, match="more than 1,000,000 files") as raised:
        await local.attempt(through=lambda _: endless)

    assert (raised.value.code, raised.value.terminal) == ("too_many_files", True)
    assert endless.listed == 1_000_001


async def test_the_limit_holds_for_input_and_output_alike(site, monkeypatch):
    monkeypatch.setattr(keys, "MAX_FILES", 3)
    full = await site.commit(dict.fromkeys("abc", b"1"))

    with pytest.raises(PeragoError, match="more than 3 files"):
        await site.attempt(lambda path: write(path, {"d": b"1"}))
    assert await site.head() == full

    await site.commit({"d": b"1"})
    with pytest.raises(PeragoError, match="more than 3 files"):
        await site.attempt(lambda path: pytest.fail("The function ran."))
    assert len((await site.attempt(exclude=["a"])).input) == 3
