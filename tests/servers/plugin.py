"""The server fixtures, and the closing lines that say what a green run did and did not cover."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

import httpx
import pytest

from tests.servers.conductor import OLD, SQLITE, UNINDEXED, USUAL, Conductor, NoPostgreSQL, Variant
from tests.servers.lakefs import LakeFS
from tests.servers.launch import Unavailable, is_required, setting

S = TypeVar("S", Conductor, LakeFS)

FIXTURES = {
    Conductor.name: {
        "conductor",
        "start_conductor",
        "sqlite_conductor",
        "unindexed_conductor",
        "old_conductor",
    },
    LakeFS.name: {"lakefs", "start_lakefs", "s3"},
}
POSTGRESQL = "PostgreSQL"
LABELS = (f"{Conductor.name}/{POSTGRESQL}", f"{Conductor.name}/SQLite", LakeFS.name)


class Servers:
    """Provides servers, and keeps account of the tests that used or lacked each."""

    def __init__(self) -> None:
        self._versions: dict[str, set[str]] = defaultdict(set)
        self._labels = dict.fromkeys(FIXTURES[LakeFS.name], LakeFS.name)
        self._asked: dict[str, set[str]] = defaultdict(set)
        self._lacked: dict[str, list[str]] = defaultdict(list)
        self._failed: dict[str, str] = {}
        self._ran: set[str] = set()

    def shared(
        self, kind: type[S], stack: ExitStack, folders: pytest.TempPathFactory, **variant: Variant
    ) -> S:
        if (server := kind.configured(**variant)) is None:
            return self.private(kind, stack, folders, **variant)
        stack.callback(server.close)
        try:
            self._versions[server.label].add(f"{server.version()} ({server.url})")
        except httpx.HTTPError as error:
            message = f"The test settings name a {kind.name} at {server.url}, which failed: {error}"
            raise self._failure(kind.name, message) from None
        if variant.get("variant") is USUAL and is_required(POSTGRESQL) and POSTGRESQL not in server.label:
            raise self._failure(POSTGRESQL, f"No {POSTGRESQL}: {server.url} is {server.label}.")
        return server

    def private(
        self,
        kind: type[S],
        stack: ExitStack,
        folders: pytest.TempPathFactory,
        config: Mapping[str, Any] | None = None,
        **variant: Variant,
    ) -> S:
        try:
            server = kind.create(folders.mktemp(kind.name.lower()), config, **variant)
        except Unavailable as error:
            name = POSTGRESQL if isinstance(error, NoPostgreSQL) else kind.name
            message = f"No {name}: {error}"
            if is_required(name) or (name == Conductor.name and is_required(POSTGRESQL)):
                raise self._failure(name, message) from None
            pytest.skip(message)
        stack.callback(server.close)
        server.start()
        self._versions[server.label].add(f"{server.version()} ({server.launcher.origin})")
        return server

    def counted(self, request: pytest.FixtureRequest, conductor: Conductor) -> Conductor:
        """Tests that use this fixture count towards that Conductor's database."""
        self._labels[request.fixturename] = conductor.label
        return conductor

    def _failure(self, name: str, message: str) -> BaseException:
        self._failed[name] = message
        return pytest.fail.Exception(message, pytrace=False)

    def note(self, request: pytest.FixtureRequest) -> None:
        for fixture in self._labels.keys() & request.fixturenames:
            self._asked[self._labels[fixture]].add(request.node.nodeid)

    @pytest.hookimpl(optionalhook=True)
    def pytest_xdist_setupnodes(self, config: pytest.Config) -> None:
        """Where several processes run the tests, they share one pair. They say so if there is none."""
        stack = ExitStack()
        config.add_cleanup(stack.close)
        for kind in () if config.getoption("quick", False) else (Conductor, LakeFS):
            if not setting(name := f"{kind.name.upper()}_URL"):
                with suppress(Unavailable):
                    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="perago-tests-"))
                    stack.callback((server := kind.create(Path(folder))).close)
                    server.start()
                    os.environ[f"PERAGO_TEST_{name}"] = server.url

    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        if (output := getattr(session.config, "workeroutput", None)) is not None:
            output["servers"] = (dict(self._versions), dict(self._asked), self._failed)

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any) -> None:
        versions, asked, failed = getattr(node, "workeroutput", {}).get("servers", ({}, {}, {}))
        for ours, theirs in ((self._versions, versions), (self._asked, asked)):
            for label, some in theirs.items():
                ours[label] |= some
        self._failed |= failed

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.skipped and isinstance(report.longrepr, tuple):
            reason = report.longrepr[2].removeprefix("Skipped: ")
            for name in (*FIXTURES, POSTGRESQL):
                if reason.startswith(f"No {name}: "):
                    self._lacked[name].append(reason)
        elif report.when == "call":
            self._ran.add(report.nodeid)

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        terminalreporter.section("servers")
        for label in dict.fromkeys([*LABELS, *self._versions]):
            if versions := self._versions[label]:
                ran = len(self._asked[label] & self._ran)
                terminalreporter.line(f"{label} {', '.join(sorted(versions))}: {_tests(ran)} ran against it")
            else:
                terminalreporter.line(f"{label}: not used")
        for message in self._failed.values():
            terminalreporter.line(f"FAILED. {message}", red=True, bold=True)
        for reasons in self._lacked.values():
            terminalreporter.line(f"SKIPPED {_tests(len(reasons))}. {reasons[0]}", yellow=True, bold=True)


def _tests(count: int) -> str:
    return "1 test" if count == 1 else f"{count} tests"


SERVERS = pytest.StashKey[Servers]()


def pytest_configure(config: pytest.Config) -> None:
    config.stash[SERVERS] = Servers()
    config.pluginmanager.register(config.stash[SERVERS])


@pytest.fixture(autouse=True)
def _note_servers(request: pytest.FixtureRequest) -> Iterator[None]:
    yield
    # Only now does the request know of fixtures that were fetched with getfixturevalue().
    request.config.stash[SERVERS].note(request)


def _shared_conductor(request: pytest.FixtureRequest, variant: Variant) -> Iterator[Conductor]:
    servers, folders = request.config.stash[SERVERS], request.getfixturevalue("tmp_path_factory")
    with ExitStack() as stack:
        yield servers.counted(request, servers.shared(Conductor, stack, folders, variant=variant))


@pytest.fixture(scope="session")
def conductor(request: pytest.FixtureRequest) -> Iterator[Conductor]:
    """The Conductor that all tests share. Give your tasks and workflows unique names, and leave it up."""
    yield from _shared_conductor(request, USUAL)


# Even an idle Conductor takes CPU, so these last for one module. Keep each one's tests together.
@pytest.fixture(scope="module")
def sqlite_conductor(request: pytest.FixtureRequest) -> Iterator[Conductor]:
    """On SQLite. It moves payloads over 100 KB to a folder of its own, where no worker can read them."""
    yield from _shared_conductor(request, SQLITE)


@pytest.fixture(scope="module")
def unindexed_conductor(request: pytest.FixtureRequest) -> Iterator[Conductor]:
    """On PostgreSQL, with indexing off. It moves payloads over 100 KB to a table that it serves."""
    yield from _shared_conductor(request, UNINDEXED)


@pytest.fixture(scope="module")
def old_conductor(request: pytest.FixtureRequest) -> Iterator[Conductor]:
    """Version 3.21.14, on PostgreSQL."""
    yield from _shared_conductor(request, OLD)


@pytest.fixture(scope="session")
def lakefs(pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory) -> Iterator[LakeFS]:
    """The lakeFS that all tests share. Work in your own `create_repository()`, and leave it up."""
    with ExitStack() as stack:
        yield pytestconfig.stash[SERVERS].shared(LakeFS, stack, tmp_path_factory)


@pytest.fixture
def start_conductor(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[..., Conductor]]:
    """Starts a Conductor for this test alone, with any extra properties. It takes 20 s or more."""
    servers = request.config.stash[SERVERS]
    with ExitStack() as stack:
        yield lambda config=None: servers.counted(
            request, servers.private(Conductor, stack, tmp_path_factory, config)
        )


@pytest.fixture
def start_lakefs(
    pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[..., LakeFS]]:
    """Starts a lakeFS for this test alone: `start_lakefs({"actions": {"enabled": False}})`."""
    servers = pytestconfig.stash[SERVERS]
    with ExitStack() as stack:
        yield lambda config=None: servers.private(LakeFS, stack, tmp_path_factory, config)
