"""A folder's absolute path dies with its attempt."""

import asyncio
import json
import os
import subprocess
from pathlib import Path
from urllib.parse import quote

import pytest

from perago_runtime.errors import PeragoError
from perago_runtime.workspace.folders import Folders
from tests.workspace.site import write

FORMS = {
    "plain": lambda path: f"location: {path}/models".encode(),
    "uri": lambda path: path.as_uri().encode(),
    "real": lambda path: os.fsencode(path.resolve()),
    "escaped": lambda path: json.dumps(str(path)).replace("/", "\\/").encode(),
    "quoted": lambda path: quote(str(path), safe="").encode(),
    "binary": lambda path: b"\0\xff/" + os.fsencode(path) + b"\0",
}


def linked_root(site, name, **options):
    (real := site.root.with_name(f"real {name}")).mkdir()
    site.root.with_name(name).symlink_to(real)
    return Folders(site.root.with_name(name), **options)


@pytest.mark.parametrize("cache_size", [0, 2**30])
async def test_publishing_the_folders_own_path_draws_a_warning(local, cache_size):
    local.folders = linked_root(local, "link", cache_size=cache_size)

    for name, form in FORMS.items():
        seen = await local.attempt(lambda path: write(path, {name: form(path), "fine": name.encode()}))  # noqa: B023

        assert f"written in {name!r}. " in seen.events["folder_path_in_file"]["advice"]
    assert "folder_path_in_file" not in (await local.attempt(lambda path: write(path, {"a": b""}))).events


@pytest.mark.parametrize("boundary", [2**18, 2**24])
async def test_the_path_is_found_where_a_read_ends_in_the_middle_of_it(local, boundary):
    def function(path):
        write(path, {"large": bytes(boundary - str(path).index("/attempts/") - 4) + os.fsencode(path)})

    assert "folder_path_in_file" in (await local.attempt(function)).events


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("worker", ["same", "another"])
async def test_writing_where_an_earlier_commit_says_fails_every_try(local, worker, form):
    local.folders = linked_root(local, "first")
    first = await local.attempt(lambda path: write(path, {"meta": form(path)}))
    if worker == "another":
        local.folders = Folders(local.root)

    def function(path):
        script = 'test -e "$0/model" || { mkdir -p "$0" && echo 1 > "$0/model"; }'
        subprocess.run(["sh", "-c", script, first.path / "models"], check=True)
        write(path, {"run": b"2"})

    for _ in range(2):
        with pytest.raises(PeragoError, match="'models/model' was written") as raised:
            await local.attempt(function)

    assert (raised.value.code, await local.head()) == ("wrote_to_old_folder", first.commit)
    assert (await local.attempt(lambda path: write(path, {"run": b"3"}))).uploaded == ["run"]


async def test_a_path_that_the_code_remembered_is_caught_though_others_start_meanwhile(local):
    first = await local.attempt()

    async def function(path):
        write(first.path, {"lost": b""})
        await local.attempt(prefix="other")
        await local.folders.tidy()

    with pytest.raises(PeragoError, match="'lost' was written"):
        await local.attempt(function)


@pytest.mark.parametrize("ends", ["before", "after", "after a failure"])
async def test_an_attempt_that_runs_beside_the_guilty_one_is_not_failed(local, ends):
    first = await local.attempt(lambda path: write(path, {"meta": os.fsencode(path)}), prefix="ml")

    async with local.opened(prefix="other") as innocent:
        async with local.opened(prefix="ml") as guilty:
            write(Path(guilty.input["meta"].decode()), {"model": b""})
            if ends == "before":
                await innocent.publish()
            if ends != "after a failure":
                with pytest.raises(PeragoError, match="'model' was written"):
                    await guilty.publish()
        if ends != "before":
            await innocent.publish()

    assert await local.head() == first.commit


async def test_the_next_step_cannot_write_into_a_folder_that_is_just_being_given_back(local):
    local.folders = Folders(local.root, cache_size=0)
    async with local.opened() as first:
        write(first.path, {"meta": os.fsencode(first.path)})
        await first.publish()
        second = asyncio.create_task(local.attempt(lambda path: write(first.path, {"lost": b""})))
        await asyncio.wait([second], timeout=0.3)  # Its chance to go ahead.

    with pytest.raises(PeragoError, match="'lost' was written"):
        await second


async def test_two_that_write_to_the_same_old_path_both_fail(local):
    first = await local.attempt(lambda path: write(path, {"meta": os.fsencode(path)}))

    async with local.opened() as one, local.opened() as two:
        write(first.path, {"one": b"", "two": b""})
        for seen in (one, two):
            with pytest.raises(PeragoError, match="an attempt that has ended"):
                await seen.publish()
