"""What a job costs in requests, and what an object keeps, on real lakeFS."""

import os
import tracemalloc

import pytest

from perago_runtime.authoring.declaring.specs import WorkspaceSpec
from perago_runtime.errors import Rejected
from perago_runtime.ports.observer import Observer
from tests.workspace.site import tree, write

MANY = {f"d{number % 7}/f{number}": b"%d" % number for number in range(2100)}
OBJECTS = "/objects$"


async def test_one_edit_among_thousands_is_one_upload_and_a_warm_run_downloads_nothing(lakefs, lake, connect):
    name = lakefs.create_repository()
    await connect(lakefs.env, name).attempt(lambda path: write(path, MANY))
    site = connect(lake.env, name)

    cold = await site.attempt(lambda path: write(path, {"d0/f0": b"cold"}))

    assert cold.input == MANY
    assert (lake.count("GET", OBJECTS), lake.count("POST", OBJECTS)) == (2100, 1)
    lake.forget()

    warm = await site.attempt(lambda path: write(path, {"d1/f1": b"warm"}))

    assert warm.input == MANY | {"d0/f0": b"cold"}
    assert [lake.count("GET", OBJECTS), lake.count("POST", OBJECTS), lake.count("GET", "/ls$")] == [0, 1, 3]
    lake.forget()

    await site.attempt(lambda path: [(path / file).unlink() for file in tree(path) if file != "d2/f2"])

    assert sorted(len(request.json["paths"]) for request in lake.seen("POST", "/delete$")) == [99, 1000, 1000]
    assert lakefs.files(name) == {"d2/f2": b"2"}


@pytest.mark.parametrize("status", [403, 500])
async def test_an_error_for_one_path_inside_a_200_blocks_the_merge_unless_a_retry_mends_it(
    lakefs, lake, connect, status
):
    site = connect(lake.env, name := lakefs.create_repository())
    head = await site.commit({"a": b"1", "b": b"2"})
    body = f'{{"errors": [{{"path": "b", "status_code": {status}, "message": "not today"}}]}}'
    lake.on("POST", "/delete$").answer(200, body=body)
    attempt = site.attempt(lambda path: (path / "b").unlink())

    if status == 500:
        await attempt
        assert lakefs.files(name) == {"a": b"1"}
    else:
        with pytest.raises(Rejected, match="did not delete 'b'.*not today"):
            await attempt
        assert lakefs.head(name) == head


@pytest.mark.parametrize(
    "metadata",
    [{"owner": "tea team"}, {"Owner": "thé\nteam", "empty": ""}],
    ids=["fit for headers", "not fit for headers"],
)
async def test_an_edited_object_keeps_its_type_and_users_metadata(lakefs, connect, metadata):
    root, query = f"/repositories/{(name := lakefs.create_repository())}", {"path": "a.csv"}
    kind = 'text/csv; charset="utf-8"'
    lakefs.post(f"{root}/branches/main/objects", params=query, content=b"1", headers={"Content-Type": kind})
    given = metadata | {"::lakefs::client-mtime": "1"}
    lakefs.put(f"{root}/branches/main/objects/stat/user_metadata", params=query, json={"set": given})
    lakefs.commit(name, "main", {})

    await connect(lakefs.env, name).attempt(
        lambda path: [write(path, {"a.csv": b"2"}), (path / "a.csv").chmod(0o755)]
    )

    found = lakefs.get(f"{root}/refs/main/objects/stat", params=query)
    assert (found["content_type"], found["metadata"]) == (kind, metadata | {"perago-executable": "true"})
    assert lakefs.files(name) == {"a.csv": b"2"}


@pytest.mark.parametrize("kind", ["multipart/form-data; boundary=x", "not a type", "text/plain\r\nX: y"])
async def test_a_type_that_lakefs_would_stumble_over_does_not_stop_an_edit(lakefs, connect, kind):
    branch, query = f"/repositories/{(name := lakefs.create_repository())}/branches/main", {"path": "a"}
    address = lakefs.get(f"{branch}/staging/backing", params=query)
    link = {"staging": address, "checksum": "x", "size_bytes": 0, "content_type": kind}
    lakefs.put(f"{branch}/staging/backing", params=query, json=link)
    lakefs.commit(name, "main", {})

    await connect(lakefs.env, name).attempt(lambda path: write(path, {"a": b"2"}))

    assert lakefs.files(name) == {"a": b"2"}


async def test_a_large_file_comes_in_ranges_and_one_too_large_for_a_single_write_states_no_length(
    lakefs, lake, connect
):
    name, data = lakefs.create_repository(), os.urandom(250_000)
    await connect(lake.env, name, largest_whole=200_000).attempt(lambda path: write(path, {"a": data}))

    seen = await connect(lake.env, name, part_size=100_000).attempt()

    assert seen.input == {"a": data}
    assert "content-length" not in lake.seen("POST", OBJECTS)[0].headers
    assert sorted(request.headers["range"] for request in lake.seen("GET", OBJECTS)) == [
        "bytes=0-99999",
        "bytes=100000-199999",
        "bytes=200000-249999",
    ]


@pytest.mark.parametrize("date", [1_000_000_000, -5, 4_000_000_000])
async def test_one_request_finds_what_touched_a_prefix_behind_a_commit_with_any_date(
    lakefs, lake, connect, date
):
    name = lakefs.create_repository()
    first = lakefs.commit(name, "main", {"d/a": b"1"})
    branch = f"/repositories/{name}/branches/main"
    lakefs.post(
        f"{branch}/objects", params={"path": "d/b"}, content=b"", headers={"Content-Type": "text/csv"}
    )
    dated = lakefs.post(f"{branch}/commits", json={"message": "Dated", "date": date})["id"]
    repository = connect(lake.env, name).repository
    commits = [commit async for commit in repository.log(lakefs.commit(name, "main", {}), stop_at=first)]
    lake.forget()

    assert (await repository.touching(commits, "d/"), lake.count()) == ({first, dated}, 1)


async def test_a_large_file_passes_through_little_memory(lakefs, connect):
    name = lakefs.create_repository()
    tracemalloc.start()
    try:
        for step in ("up", "down"):
            site = connect(lakefs.env, name)
            source = await site.source()
            async with site.folders.filled(source, WorkspaceSpec(), Observer()) as folder:
                if step == "up":
                    (folder.path / "a").touch()
                    os.truncate(folder.path / "a", 96 * 2**20)
                    await site.commit((await folder.changes()).writes)
                assert (folder.path / "a").stat().st_size == 96 * 2**20
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert peak < 16 * 2**20
