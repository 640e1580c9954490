import asyncio
import os
import time
import uuid
from dataclasses import replace

import pytest

from perago_runtime.errors import NotFound, PeragoError, Rejected
from perago_runtime.ports.stamp import EXPECTED_HEAD
from perago_runtime.ports.store import LocalFile, MergeRefused, StaleHead
from tests.support import async_eventually

AWKWARD = [
    "a b",
    "a%20b",
    "a+b",
    "a#b?c=d&e;f",
    "é",
    "e\u0301",
    "名前/😀",
    "a\nb",
    "a\\b",
    "a/../b",
    "/a",
    "d/",
]


async def staged(repository, files, on=None):
    branch = f"b{uuid.uuid4().hex}"
    await repository.create_branch(branch, on or await repository.head("main"))
    await repository.upload(branch, {key: data for key, data in files.items() if data is not None})
    await repository.delete(branch, [key for key, data in files.items() if data is None])
    return await repository.commit(branch, "staged")


async def publish(repository, files):
    return await repository.merge(await staged(repository, files), "main", "published", {})


async def contents(repository, commit, prefix=""):
    keys = [entry.key async for entry in repository.entries(commit, prefix)]
    return {key: await repository.read(commit, key, limit=10_000) for key in keys}


async def test_a_merge_is_one_commit_with_one_parent_and_our_metadata(repository):
    head = await repository.head("main")
    work = await staged(repository, {"b": b"2"}, on=await staged(repository, {"a": b"1"}))

    merged = await repository.merge(work, "main", "Subject\n\n${body} é", {"perago.key": "wf/é"})

    commit = await repository.resolve("main")
    assert (commit.id, commit.parents, commit.message) == (merged, (head,), "Subject\n\n${body} é")
    assert commit.metadata["perago.key"] == "wf/é"
    assert await contents(repository, merged) == {"a": b"1", "b": b"2"}


async def test_merging_the_head_itself_makes_an_empty_commit(fenced):
    head = await fenced.head("main")

    merged = await fenced.merge(head, "main", "nothing", {EXPECTED_HEAD: head})

    assert (await fenced.resolve(merged)).parents == (head,)
    assert [difference async for difference in fenced.diff(head, merged)] == []


async def test_a_merge_made_for_an_older_head_is_refused(fenced):
    old = await fenced.head("main")
    work = await staged(fenced, {"ours": b"1"})
    theirs = await publish(fenced, {"theirs": b"2"})

    with pytest.raises(StaleHead):
        await fenced.merge(work, "main", "late", {EXPECTED_HEAD: old})

    assert await fenced.head("main") == theirs


async def test_exactly_one_of_several_racing_merges_lands(fenced):
    head = await fenced.head("main")
    rivals = [await staged(fenced, {f"file{n}": b"x"}) for n in range(6)]

    outcomes = await asyncio.gather(
        *(fenced.merge(work, "main", "race", {EXPECTED_HEAD: head}) for work in rivals),
        return_exceptions=True,
    )

    assert [o for o in outcomes if not isinstance(o, MergeRefused)] == [await fenced.head("main")]


async def test_a_branch_with_uncommitted_changes_refuses_a_merge(repository):
    await repository.upload("main", {"loose": b"1"})

    with pytest.raises(MergeRefused, match="uncommitted"):
        await publish(repository, {"a": b"1"})


async def test_the_log_runs_newest_first_across_pages_and_stops_where_told(repository):
    made = [await repository.head("main")]
    made += [await repository.commit("main", f"commit {n}") for n in range(110)]

    assert [c.id async for c in repository.log(made[-1])] == made[::-1]
    for stop in (1, 10, 11, 60, 61, 110):
        assert [c.id async for c in repository.log(made[-1], stop_at=made[stop])] == made[stop:][::-1]


@pytest.mark.parametrize("prefix", ["d/", "a,b/", ",x/", "é %+&/"])
async def test_the_commits_that_touch_a_prefix_are_found_among_others(repository, prefix):
    key = f"{prefix}f"
    edits = [{key: b"0"}, {key: b"1"}, {"z": b"1"}, {}, {key: None}, {"z": b"2"}, {key: b"too new"}]
    made = [await publish(repository, files) for files in edits]
    commits = [commit async for commit in repository.log(made[5], stop_at=made[1])]

    assert await repository.touching(commits, prefix) == {made[1], made[4]}
    assert await repository.touching(commits[:1], prefix) == set()


async def test_any_key_comes_back_with_its_bytes_in_byte_order(repository):
    files = {key: key.encode() for key in AWKWARD}

    found = await contents(repository, await publish(repository, files))

    assert found == files
    assert list(found) == sorted(files, key=str.encode)


async def test_a_diff_is_tree_against_tree_within_a_prefix(repository):
    old = await publish(repository, {"d/same": b"1", "d/edit": b"1", "d/gone": b"1", "e": b"1"})
    new = await publish(repository, {"d/same": b"1", "d/edit": b"2", "d/gone": None, "d/new": b"", "e": b"2"})

    forward = [(d.key, d.kind) async for d in repository.diff(old, new, "d/")]
    backward = [(d.key, d.kind) async for d in repository.diff(new, old, "d/")]

    assert forward == [("d/edit", "changed"), ("d/gone", "removed"), ("d/new", "added")]
    assert backward == [("d/edit", "changed"), ("d/gone", "added"), ("d/new", "removed")]


async def test_a_file_keeps_its_bytes_and_executable_bit_and_a_copy_is_no_change(repository, tmp_path):
    (tmp_path / "in").write_bytes(data := os.urandom(300_000))
    first = await publish(repository, {"run": LocalFile(tmp_path / "in", len(data), executable=True)})
    await repository.create_branch("side", await publish(repository, {"run": None}))
    await repository.copy(first, ["run"], "side")
    copied = await repository.commit("side", "restore")

    (entry,) = [entry async for entry in repository.entries(copied)]
    await repository.download(copied, {tmp_path / "out": entry})

    assert (tmp_path / "out").read_bytes() == data
    assert os.access(tmp_path / "out", os.X_OK)
    assert await repository.read(copied, "run", limit=7) == data[:7]
    assert [difference async for difference in repository.diff(first, copied)] == []


async def test_an_object_keeps_its_metadata_and_its_time_until_it_changes(repository, tmp_path):
    (tmp_path / "in").write_bytes(b"1")
    labelled = LocalFile(tmp_path / "in", 1, False, "text/csv", (("source", "till"), ("owner", "Zoë")))
    began = int(time.time())
    first = await publish(repository, {"kept": labelled, "edited": b"1", "relabelled": labelled})
    before = {entry.key: entry async for entry in repository.entries(first)}
    await asyncio.sleep(1.1)

    second = await publish(repository, {"edited": b"2", "relabelled": replace(labelled, metadata=())})

    after = {entry.key: entry async for entry in repository.entries(second)}
    assert after["kept"].metadata == (("owner", "Zoë"), ("source", "till"))
    assert began <= before["kept"].modified == after["kept"].modified < after["edited"].modified
    assert [each.key async for each in repository.diff(first, second)] == ["edited", "relabelled"]


async def test_creating_and_deleting_a_hidden_branch_can_both_be_repeated(repository):
    first = await repository.head("main")
    await repository.create_branch("ours-1", first)
    await repository.create_branch("ours-1", await publish(repository, {"a": b"1", "never-there": None}))

    assert await repository.head("ours-1") == first
    assert [name async for name in repository.branches("ours")] == ["ours-1"]

    await repository.delete_branch("ours-1")
    await repository.delete_branch("ours-1")
    assert [name async for name in repository.branches("ours")] == []


async def test_a_protected_branch_takes_merges_and_nothing_else(repository):
    assert not await repository.is_protected("main")
    assert [await repository.protect("main"), await repository.protect("main")] == [True, False]
    assert await repository.is_protected("main")
    merged = await publish(repository, {"a": b"1"})

    async def refuses_a_commit():  # lakeFS caches its rules for a few seconds.
        try:
            await repository.commit("main", "direct")
        except Rejected:
            return True

    await async_eventually(refuses_a_commit, interval=0.5)
    with pytest.raises(Rejected):
        await repository.upload("main", {"b": b"2"})
    with pytest.raises(Rejected):
        await repository.delete("main", ["a"])
    assert await contents(repository, merged) == {"a": b"1"}


async def test_a_commit_is_found_by_the_start_of_its_id(repository):
    commit = await publish(repository, {"a": b"1"})

    assert (await repository.resolve(commit[:8])).id == commit
    assert not await repository.is_tag("main")


@pytest.mark.parametrize("ref", ["nope", "f" * 64, "..", "a/b", "a b", "é?#"])
async def test_an_unknown_ref_is_named(repository, ref):
    with pytest.raises(NotFound) as raised:
        await repository.resolve(ref)

    assert repr(ref) in raised.value.reason


async def test_an_unknown_repository_or_branch_is_named(store, repository):
    with pytest.raises(NotFound, match="no-such-repo"):
        await store[0].repository("no-such-repo").head("main")
    with pytest.raises(NotFound, match="nope"):
        await repository.head("nope")


@pytest.mark.parametrize("name", ["a.b", "a/b", "-a", "é", ""])
async def test_branch_names_follow_the_rules_of_lakefs(repository, name):
    with pytest.raises(PeragoError, match="cannot name a branch"):
        await repository.create_branch(name, await repository.head("main"))
