"""Each fixture here runs its tests twice: on the embedded back end, and on the real server."""

import pytest

from perago_runtime.backends.choose import Backends
from perago_runtime.ports.names import Location
from perago_runtime.ports.observer import Observer
from perago_runtime.settings import load_settings
from perago_runtime.upkeep.prepare import prepare


def configure(monkeypatch, server):
    for name, value in server.env.items():
        monkeypatch.setenv(name, value)


@pytest.fixture(params=["embedded", "lakefs"])
async def store(request, monkeypatch):
    """A store, and the name of a new repository in it."""
    name = "sales"
    if request.param == "lakefs":
        configure(monkeypatch, lakefs := request.getfixturevalue("lakefs"))
        name = lakefs.create_repository()
    async with Backends(load_settings()) as backends:
        if request.param == "embedded":
            await backends.embedded_store.create(Location(name, "main"))
        yield backends, name


@pytest.fixture
def repository(store):
    backends, name = store
    return backends.repository(name)


@pytest.fixture
async def fenced(repository):
    await prepare(repository, Location(repository.name, "main"), Observer())
    return repository


@pytest.fixture(params=["embedded", "conductor"])
async def orchestrator(request, monkeypatch):
    decide = lambda workflow_id: None  # noqa: E731 - the embedded one applies timeouts whenever it is asked
    if request.param == "conductor":
        configure(monkeypatch, conductor := request.getfixturevalue("conductor"))
        decide = conductor.decide
    async with Backends(load_settings()) as backends:
        backends.orchestrator.apply_timeouts = decide
        yield backends.orchestrator
