"""Transfers straight to the object store, on real lakeFS over moto's S3."""

import gzip
import hashlib
import logging
import os
import traceback

import httpx
import pytest

from perago_runtime.errors import Unavailable
from tests.workspace.site import additions, write

OBJECTS = "/objects$"
SMALL_PARTS = {"direct_from": 50_000, "part_size": 100_000}
FILES = {"small": b"1", "whole é%+&": os.urandom(150_000), "in parts é%+&": os.urandom(450_000)}
EXPIRED = "<Error><Code>AccessDenied</Code><Message>Expired: ?X-Amz-Signature=abc</Message></Error>"


@pytest.fixture
def lake(s3, proxy):
    return proxy(s3.lakefs)


@pytest.fixture
def name(s3):
    return s3.lakefs.create_repository(storage="s3://bucket/")


@pytest.fixture
def new_site(connect, lake, name):
    return lambda presign="auto", **tuning: connect(
        lake.env | {"PERAGO_PRESIGN": presign}, name, **SMALL_PARTS | tuning
    )


@pytest.fixture(autouse=True)
def _log_reaches_caplog(monkeypatch):
    monkeypatch.setattr(logging.getLogger("perago"), "propagate", True)


def open_uploads(s3, name):
    return httpx.get(f"{s3.url}/bucket?uploads", trust_env=False).text.count(name)


async def test_large_files_go_straight_to_the_store_and_without_our_keys(s3, lake, name, new_site):
    await new_site().attempt(lambda path: write(path, FILES))
    seen = await new_site().attempt()

    assert seen.input == s3.lakefs.files(name) == FILES
    assert (lake.count("POST", OBJECTS), lake.count("GET", OBJECTS)) == (1, 1)
    assert (s3.storage.count("PUT"), s3.storage.count("GET")) == (1 + 5, 2 + 5)
    assert not any("authorization" in request.headers for request in s3.storage.requests)


async def test_the_default_sizes_work_too(s3, lake, name, connect):
    files = {"a": os.urandom(33 * 2**20)}

    await connect(lake.env, name).attempt(lambda path: write(path, files))

    assert (await connect(lake.env, name).attempt()).input == files
    assert (s3.storage.count("PUT"), s3.storage.count("GET"), lake.count("*", OBJECTS)) == (3, 3, 0)


@pytest.mark.parametrize("presign", ["always", "never"])
async def test_the_setting_chooses_one_route_for_every_file(s3, lake, new_site, presign):
    files = FILES | {"empty": b""}

    await new_site(presign).attempt(lambda path: write(path, files))

    assert (await new_site(presign).attempt()).input == files
    assert (lake.count("*", OBJECTS) > 0, s3.storage.count() > 0) == (presign == "never", presign == "always")


async def test_every_route_keeps_type_and_executable_bit_and_a_whole_file_has_its_md5(s3, name, new_site):
    for key in FILES:
        objects = f"/repositories/{name}/branches/main/objects"
        s3.lakefs.post(objects, params={"path": key}, content=b"", headers={"Content-Type": "text/csv"})
    s3.lakefs.commit(name, "main", {})
    site = new_site()

    await site.attempt(lambda path: [write(path, FILES), *((path / key).chmod(0o755) for key in FILES)])

    entries = await site.entries()
    assert {(entry.content_type, entry.executable) for entry in entries.values()} == {("text/csv", True)}
    assert entries["whole é%+&"].checksum == hashlib.md5(FILES["whole é%+&"]).hexdigest()


async def test_with_an_opaque_checksum_the_same_bytes_are_still_no_change(new_site, tmp_path):
    site = new_site()
    await site.attempt(lambda path: write(path, FILES))
    assert (await site.entries())["in parts é%+&"].checksum.endswith("-5")

    warm = await site.attempt(lambda path: write(path, FILES))
    cold = await new_site().attempt(lambda path: write(path, FILES))

    assert (warm.downloaded, warm.changed_nothing, cold.changed_nothing) == ([], True, True)
    write(mine := tmp_path / "mine", FILES)
    assert not await additions(mine, await site.source(), "")
    write(mine, {"in parts é%+&": bytes(450_000)})
    assert list((await additions(mine, await site.source(), "")).writes) == ["in parts é%+&"]


@pytest.mark.parametrize("key", ["whole é%+&", "in parts é%+&"])
async def test_a_url_that_expires_part_way_is_renewed(s3, lake, new_site, key):
    files = {key: FILES[key]}
    s3.storage.on("PUT", "", skip=len(files[key]) // 200_000).answer(403, body=EXPIRED)
    s3.storage.on("GET", "", skip=1).answer(403, body=EXPIRED)

    await new_site("always").attempt(lambda path: write(path, files))
    seen = await new_site("always", parts=1).attempt()

    assert seen.input == files
    assert lake.count("GET", "/stat$") == 2
    assert (lake.count("GET", "/backing$"), lake.count("PUT", "/parts/")) == (
        (2, 0) if "whole" in key else (0, 5 + 1)
    )


@pytest.mark.parametrize("fault", ["reset", "slow down"])
async def test_only_the_part_that_failed_is_sent_again(s3, name, new_site, fault):
    on = s3.storage.on("PUT", "", skip=2)
    on.reset() if fault == "reset" else on.answer(503, body="<Code>SlowDown</Code>")
    files = {"a": FILES["in parts é%+&"]}

    await new_site("always").attempt(lambda path: write(path, files))

    assert (s3.lakefs.files(name), s3.storage.count("PUT")) == (files, 5 + 1)


async def test_a_completion_whose_answer_is_lost_counts(s3, lake, name, new_site):
    lake.on("PUT", "/pmpu/[^/]+$").forward_then_answer(504)

    await new_site().attempt(lambda path: write(path, FILES))

    assert (s3.lakefs.files(name), lake.count("PUT", "/pmpu/[^/]+$")) == (FILES, 1)


async def test_a_store_that_workers_cannot_reach_is_gone_round_with_one_warning(
    s3, name, new_site, caplog, quick_retries
):
    s3.storage.down()

    await new_site().attempt(lambda path: write(path, FILES))

    assert (await new_site().attempt()).input == FILES
    assert caplog.text.count("Going through lakeFS") == 2  # One for each of the two workers.
    assert "Signature" not in caplog.text
    assert open_uploads(s3, name) == 0


@pytest.mark.parametrize("method", ["PUT", "GET"])
@pytest.mark.parametrize("fault", ["refusal", "reset", "down"])
async def test_no_signature_reaches_a_reason_or_a_log(
    s3, name, new_site, caplog, quick_retries, method, fault
):
    caplog.set_level("DEBUG")
    s3.lakefs.commit(name, "main", {"a": b"1"} if method == "GET" else {})
    if fault == "down":
        s3.storage.down()
    else:
        on = s3.storage.on(method, "", times=None)
        on.reset() if fault == "reset" else on.answer(403, body=EXPIRED)

    with pytest.raises(Unavailable, match="object store at 127.0.0.1.*'a' in.*PERAGO_PRESIGN") as raised:
        await new_site("always", part_size=2**22).attempt(lambda path: write(path, {"a": bytes(9 * 2**20)}))

    assert "X-Amz" not in "".join(traceback.format_exception(raised.value)) + caplog.text
    assert open_uploads(s3, name) == 0


async def test_an_object_that_is_stored_with_an_encoding_arrives_as_it_is_stored(s3, name, new_site):
    s3.lakefs.commit(name, "main", {"a.gz": (data := gzip.compress(b"tea" * 100))})
    s3.storage.on("GET", "").answer(200, headers={"Content-Encoding": "gzip"}, body=data)

    assert (await new_site("always").attempt()).input == {"a.gz": data}
    assert s3.storage.count("GET") == 1


async def test_an_object_too_large_for_one_copy_is_copied_in_parts(s3, lake, name, new_site):
    site = new_site(largest_whole=200_000)
    made = await site.attempt(lambda path: [write(path, FILES), (path / "in parts é%+&").chmod(0o755)])
    await site.commit(dict.fromkeys(FILES))

    await site.repository.copy(made.commit, list(FILES), "main")
    await site.repository.commit("main", "Restore")

    assert s3.lakefs.files(name) == FILES
    assert (await site.entries())["in parts é%+&"].executable
    assert (lake.count("POST", "/objects/copy$"), lake.count("PUT", "/parts/.*/copy$")) == (2, 5)
