"""Transfers through a network that fails."""

import asyncio
import os
import threading
import time

import pytest

from perago_runtime.errors import Rejected, Unauthorized, Unavailable, UsageError
from perago_runtime.ports.store import LocalFile
from tests.workspace.site import tree, write

OBJECTS = "/objects$"
DATA = os.urandom(700_000)


@pytest.fixture
def name(lakefs):
    return lakefs.create_repository()


@pytest.fixture
def site(lakefs, lake, connect, name):
    lakefs.commit(name, "main", {"a": DATA})
    return connect(lake.env, name)


async def test_a_download_that_breaks_off_is_resumed_for_as_long_as_it_gains(site, lake, quick_retries):
    lake.on("GET", OBJECTS, times=9).truncate(after=50_000)

    assert (await site.attempt()).input == {"a": DATA}
    assert lake.count("GET", OBJECTS) == 10
    assert not lake.seen("GET", OBJECTS)[-1].headers["range"].startswith("bytes=0-")


async def test_a_download_that_stalls_is_tried_again(lakefs, lake, connect, name):
    lakefs.commit(name, "main", {"a": DATA})
    lake.on("GET", OBJECTS).stall(after=1000)

    assert (await connect(lake.env, name, stall_seconds=1).attempt()).input == {"a": DATA}


@pytest.mark.parametrize(
    "body", [DATA[:-1], DATA + b"x", b"<html>Sign in</html>"], ids=["short", "long", "other"]
)
async def test_the_function_never_sees_a_reply_of_the_wrong_size(site, lake, body, quick_retries):
    lake.on("GET", OBJECTS, times=None).answer(200, body=body)

    with pytest.raises(Unavailable, match="'a' in .* is not its 700,000 listed bytes"):
        await site.attempt(lambda path: pytest.fail("The function ran."))

    assert tree(site.root) == {}


async def test_a_reply_that_states_no_length_counts_only_if_it_ends_right(site, lake):
    chunked = {"transfer-encoding": "chunked"}
    lake.on("GET", OBJECTS).answer(200, headers=chunked, body=b"<html>Sign in</html>")
    lake.on("GET", OBJECTS).answer(200, headers=chunked, body=bytes(len(DATA) + 1))
    lake.on("GET", OBJECTS).answer(200, headers=chunked, body=DATA)

    assert (await site.attempt()).input == {"a": DATA}
    assert lake.count("GET", OBJECTS) == 3


async def test_ranges_survive_something_on_the_way_that_ignores_them(lakefs, lake, connect, name):
    lakefs.commit(name, "main", {"a": DATA})
    lake.on("GET", OBJECTS, times=None).answer(200, body=DATA)

    assert (await connect(lake.env, name, part_size=300_000).attempt()).input == {"a": DATA}


FAULTS = {
    "429": lambda on: on.answer(429),
    "503": lambda on: on.answer(503),
    "reset": lambda on: on.reset(),
    "reply lost": lambda on: on.forward_then_reset(),
}


@pytest.mark.parametrize("size", [10, len(DATA)])
@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
async def test_an_upload_is_sent_again_from_its_first_byte(site, lakefs, lake, name, fault, size):
    fault(lake.on("POST", OBJECTS, times=2))

    await site.attempt(lambda path: write(path, {"b": DATA[:size]}))

    assert lakefs.files(name)["b"] == DATA[:size]
    assert lake.count("POST", OBJECTS) == 3


async def test_an_upload_waits_as_long_as_it_is_told(site, lake):
    arrivals, began = [], time.monotonic()
    lake.on("POST", OBJECTS).answer(429, headers={"Retry-After": "2"})
    lake.on("POST", OBJECTS).before(lambda _: arrivals.append(time.monotonic()))

    await site.attempt(lambda path: write(path, {"b": b"1"}))

    assert arrivals[0] - began >= 2


@pytest.mark.parametrize(("status", "error"), [(401, Unauthorized), (403, Rejected)])
async def test_a_refusal_is_not_retried(site, lake, status, error):
    head = await site.head()
    lake.on("POST", OBJECTS, times=None).answer(status)

    with pytest.raises(error, match="'b' in"):
        await site.attempt(lambda path: write(path, {"b": b"1"}))

    assert (lake.count("POST", OBJECTS), await site.head()) == (1, head)


async def test_a_server_that_stays_busy_ends_the_attempt(site, lake, quick_retries):
    lake.on("POST", OBJECTS, times=None).answer(503)

    with pytest.raises(Unavailable, match="HTTP 503"):
        await site.attempt(lambda path: write(path, {"b": b"1"}))

    assert lake.count("POST", OBJECTS) == 6


async def test_a_storm_of_throttling_loses_no_file(site, lakefs, lake, name):
    files = {f"f{number}": b"%d" % number for number in range(150)}
    lake.on("POST", OBJECTS, times=100, skip=20).answer(429)

    await site.attempt(lambda path: write(path, files))

    assert await site.files() == files | {"a": DATA}


async def test_an_upload_that_nobody_reads_times_out(lakefs, connect, name, quick_retries):
    accepted = []

    def accept(reader, writer):
        writer.transport.pause_reading()
        accepted.append(writer)

    async with await asyncio.start_server(accept, "127.0.0.1") as deaf:
        url = f"http://127.0.0.1:{deaf.sockets[0].getsockname()[1]}"
        env = lakefs.env | {"LAKECTL_SERVER_ENDPOINT_URL": url, "PERAGO_PRESIGN": "never"}
        with pytest.raises(Unavailable, match="timed out"):
            await connect(env, name, stall_seconds=0.2).repository.upload("main", {"a": bytes(64 * 2**20)})
        for writer in accepted:
            writer.transport.abort()

    assert len(accepted) == 6


async def test_a_cancelled_download_writes_nothing_more(site, lake):
    stalled = lake.on("GET", OBJECTS).stall(after=1000)
    attempt = asyncio.create_task(site.attempt())
    await asyncio.to_thread(stalled.wait)

    attempt.cancel()
    await asyncio.wait([attempt])

    assert attempt.cancelled()
    assert (site.in_use(), tree(site.root)) == ([], {})


async def test_a_transfer_that_blocks_does_not_hold_up_the_callers_loop(site, tmp_path):
    loop, answered = asyncio.get_running_loop(), threading.Event()

    def block(key, checksum):
        loop.call_soon_threadsafe(answered.set)
        assert answered.wait(30)

    (tmp_path / "b").write_bytes(b"1")
    await site.repository.upload("main", {"b": LocalFile(tmp_path / "b", 1, on_stored=block)})

    assert answered.is_set()


async def test_insisting_on_presigned_urls_where_there_are_none_is_refused(site, lakefs, connect, name):
    with pytest.raises(UsageError, match="PERAGO_PRESIGN=always"):
        await connect(lakefs.env | {"PERAGO_PRESIGN": "always"}, name).attempt()
