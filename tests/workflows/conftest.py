"""Scenarios spend their time waiting for servers, so all that were selected are played side by side.

A scenario is an async function of a `Scene`, which `@scenario` turns into a test for each pair of back ends.
"""

import asyncio

import pytest

from perago_runtime.settings import load_settings
from tests.workflows.world import open_world

AT_ONCE = 6
LONGEST = 600
"""A busy Conductor on PostgreSQL can leave a run with a fork standing for two minutes at a time."""


@pytest.fixture(scope="package", params=["embedded", "servers"])
def outcomes(request, tmp_path_factory):
    """What each selected scenario raised, if anything, by its test's id."""
    selected = [
        item
        for item in request.session.items
        if hasattr(getattr(item, "function", None), "play")
        and item.callspec.params["outcomes"] == request.param
    ]
    home, repository, conductor = tmp_path_factory.mktemp("world"), "scenes", None
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PERAGO_HOME", str(home))
        patch.setenv("SHOP_HOME", str(home / "shop"))
        if request.param == "servers":
            conductor, lakefs = request.getfixturevalue("conductor"), request.getfixturevalue("lakefs")
            for name, value in (conductor.env | lakefs.env).items():
                patch.setenv(name, value)
            repository = lakefs.create_repository()
        return asyncio.run(_play_all(selected, repository, conductor))


async def _play_all(items, repository, conductor):
    turns = asyncio.Semaphore(AT_ONCE)

    async def play(item):
        arguments = {name: value for name, value in item.callspec.params.items() if name != "outcomes"}
        async with turns, asyncio.timeout(LONGEST):
            await item.function.play(await world.scene(), **arguments)

    async with open_world(load_settings(), repository, conductor) as world:
        results = await asyncio.gather(*map(play, items), return_exceptions=True)
    return {item.nodeid: result for item, result in zip(items, results, strict=True)}
