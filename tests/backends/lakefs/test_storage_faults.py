"""Object stores as teams have them: imports, missing rights, short-lived URLs, garbage collection."""

import hashlib
import json
import os
from functools import cache
from urllib.parse import urlsplit

import boto3
import pytest

from perago_runtime.errors import NotFound, Unavailable
from tests.backends.lakefs.test_presigned import EXPIRED, FILES, OBJECTS, SMALL_PARTS, open_uploads
from tests.workspace.site import write

SIGNING = {"GET": "/stat$|/backing$", "POST": "/pmpu$", "PUT": "/parts/"}
CANNOT_SIGN = '{"message": "sign: permission iam.serviceAccounts.signBlob denied"}'


@pytest.fixture
def lake(s3, proxy):
    return proxy(s3.lakefs)


@pytest.fixture
def name(s3):
    return s3.lakefs.create_repository(storage="s3://bucket/")


@pytest.fixture
def new_site(connect, lake, name, quick_retries):
    return lambda presign="auto", **tuning: connect(
        lake.env | {"PERAGO_PRESIGN": presign}, name, **SMALL_PARTS | tuning
    )


@cache
def bucket(url):
    keys = {"aws_access_key_id": "moto-key", "aws_secret_access_key": "moto-secret"}
    return boto3.resource("s3", endpoint_url=url, region_name="us-east-1", **keys).Bucket("bucket")


def imported(s3, name, key, data):
    """Put an object outside the repository's own storage, and commit a link to it as `a`."""
    bucket(s3.url).put_object(Key=f"imports/{name}/{key}", Body=data)
    link = {
        "physical_address": f"s3://bucket/imports/{name}/{key}",
        "checksum": hashlib.md5(data).hexdigest(),
        "size_bytes": len(data),
        "content_type": "text/csv",
        "metadata": {"Owner": "thé", "perago-executable": "true"},
    }
    s3.lakefs.put(f"/repositories/{name}/branches/main/objects", params={"path": "a"}, json=link)
    return s3.lakefs.commit(name, "main", {})


async def restore(site, source, keys):
    await site.commit(dict.fromkeys(keys))
    await site.repository.copy(source, keys, "main")
    await site.repository.commit("main", "Restore")


@pytest.mark.parametrize("size", [3, 450_000])
@pytest.mark.parametrize("key", ["t=10%3A30/x", "a+b", "thé 1"])
async def test_an_imported_object_is_copied_whatever_its_address_holds(s3, name, new_site, key, size):
    source, site = imported(s3, name, key, data := os.urandom(size)), new_site(largest_whole=200_000)

    await restore(site, source, ["a"])

    entry = (await site.entries())["a"]
    assert s3.lakefs.files(name) == {"a": data}
    assert (entry.content_type, entry.executable, entry.metadata) == ("text/csv", True, (("Owner", "thé"),))


async def test_a_copy_never_takes_the_object_whose_address_is_the_decoded_one(s3, name, new_site):
    imported(s3, name, "10:30", b"other")
    source = imported(s3, name, "10%3A30", b"right")

    await restore(new_site(), source, ["a"])

    assert s3.lakefs.files(name) == {"a": b"right"}


async def test_only_a_copy_that_the_store_refuses_moves_its_bytes(s3, lake, name, new_site):
    source = s3.lakefs.commit(name, "main", files := {"a": b"1", "b": b"2"})
    lake.on("POST", "/copy$", body='"b"', times=None).answer(500, body='{"message": "AccessDenied"}')

    await restore(new_site(), source, ["a", "b"])

    assert s3.lakefs.files(name) == files
    assert [request.query for request in lake.seen("GET", OBJECTS)] == ["path=b"]


@pytest.mark.parametrize("status", [500, 501, 400, 403])
@pytest.mark.parametrize("method", SIGNING)
async def test_where_lakefs_offers_to_sign_and_cannot_files_go_through_it(
    s3, lake, name, new_site, method, status
):
    refusal = lake.on(method, SIGNING[method], times=None).answer(status, body=CANNOT_SIGN)

    await new_site().attempt(lambda path: write(path, FILES))

    assert (await new_site().attempt()).input == FILES
    assert refusal.hits and open_uploads(s3, name) == 0


async def test_insisting_on_urls_that_lakefs_cannot_sign_shows_its_words(lake, new_site):
    lake.on("GET", "/backing$", times=None).answer(500, body=CANNOT_SIGN)

    with pytest.raises(Unavailable, match="signBlob denied.*PERAGO_PRESIGN=never"):
        await new_site("always").attempt(lambda path: write(path, {"a": b"1"}))


async def test_each_part_is_signed_just_before_it_is_sent(s3, lake, name, new_site):
    signed = []
    s3.storage.on("PUT", "", times=None).before(lambda _: signed.append(lake.count("PUT", "/parts/")))

    await new_site(parts=1).attempt(lambda path: write(path, {"a": bytes(450_000)}))

    assert signed == [1, 2, 3, 4, 5]
    assert "parts" not in lake.seen("POST", "/pmpu$")[0].query


@pytest.mark.parametrize("expires", [False, True])
async def test_a_lakefs_before_1_55_signs_all_parts_at_the_start(s3, lake, name, new_site, expires):
    config = s3.lakefs.get("/config") | {"version_config": {"version": "1.54.0"}}
    lake.on("GET", "/config$").answer(200, body=json.dumps(config))
    lake.on("PUT", "/parts/", times=None).answer(500, body='{"message": "invalid API endpoint"}')
    if expires:
        s3.storage.on("PUT", "", skip=2, times=None).answer(403, body=EXPIRED)

    await new_site().attempt(lambda path: write(path, {"a": bytes(450_000)}))

    assert (s3.lakefs.files(name), lake.count("POST", OBJECTS)) == ({"a": bytes(450_000)}, int(expires))


@pytest.mark.parametrize("own", ["plain", "signing"])
async def test_among_several_stores_the_repositorys_own_decides(s3, lake, name, new_site, own):
    config = s3.lakefs.get("/config")
    signing = config["storage_config"] | {"blockstore_id": "signing"}
    plain = signing | {
        "blockstore_id": "plain",
        "pre_sign_support": False,
        "pre_sign_multipart_upload": False,
    }
    first, second = (signing, plain) if own == "plain" else (plain, signing)
    config |= {"storage_config": first, "storage_config_list": [first, second]}
    about = s3.lakefs.get(f"/repositories/{name}") | {"storage_id": own}
    lake.on("GET", "/config$").answer(200, body=json.dumps(config))
    lake.on("GET", f"/{name}$").answer(200, body=json.dumps(about))
    site = new_site()

    for files in (FILES, {"more": bytes(450_000)}):
        await site.attempt(lambda path: write(path, files))  # noqa: B023

    assert (lake.count("*", "/staging/") > 0, lake.count("GET", f"/{name}$")) == (own == "signing", 1)
    assert s3.lakefs.files(name) == FILES | {"more": bytes(450_000)}


@pytest.mark.parametrize("presign", ["auto", "always", "never"])
@pytest.mark.parametrize("key", ["small", "in parts é%+&"])
async def test_an_object_that_was_collected_is_terminal_and_named(s3, name, new_site, presign, key):
    source = s3.lakefs.commit(name, "main", FILES)
    found = s3.lakefs.get(f"/repositories/{name}/refs/main/objects/stat", params={"path": key})
    bucket(s3.url).Object(urlsplit(found["physical_address"]).path[1:]).delete()
    site = new_site(presign)

    for work in (site.attempt, lambda: site.repository.copy(source, [key], "main")):
        with pytest.raises(NotFound, match="garbage collection") as raised:
            await work()
        assert raised.value.terminal and repr(key) in raised.value.reason
