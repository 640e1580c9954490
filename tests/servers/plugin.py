"""The server fixtures, and the closing lines that say what a green run did and did not cover."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any, TypeVar

import httpx
import pytest

from tests.servers.conductor import Conductor
from tests.servers.lakefs import LakeFS
from tests.servers.launch import Unavailable, setting

S = TypeVar("S", Conductor, LakeFS)

FIXTURES = {Conductor.name: {"conductor", "start_conductor"}, LakeFS.name: {"lakefs", "start_lakefs", "s3"}}


class Servers:
    """Provides servers, and keeps account of the tests that used or lacked each."""

    def __init__(self) -> None:
        self._versions: dict[str, set[str]] = defaultdict(set)
        self._asked: dict[str, set[str]] = defaultdict(set)
        self._lacked: dict[str, list[str]] = defaultdict(list)
        self._failed: dict[str, str] = {}
        self._ran: set[str] = set()

    def shared(self, kind: type[S], stack: ExitStack, folders: pytest.TempPathFactory) -> S:
        if (server := kind.configured()) is None:
            return self.private(kind, stack, folders)
        stack.callback(server.close)
        try:
            self._versions[kind.name].add(f"{server.version()} ({server.url})")
        except httpx.HTTPError as error:
            message = f"PERAGO_TEST_{kind.name.upper()}_URL names {server.url}, which failed: {error}"
            raise self._failure(kind.name, message) from None
        return server

    def private(
        self,
        kind: type[S],
        stack: ExitStack,
        folders: pytest.TempPathFactory,
        config: Mapping[str, Any] | None = None,
    ) -> S:
        try:
            server = kind.create(folders.mktemp(kind.name.lower()), config)
        except Unavailable as error:
            message = f"No {kind.name}: {error}"
            if kind.name.lower() in setting("REQUIRE").lower():
                raise self._failure(kind.name, message) from None
            pytest.skip(message)
        stack.callback(server.close)
        server.start()
        self._versions[kind.name].add(f"{server.version()} ({server.launcher.origin})")
        return server

    def _failure(self, name: str, message: str) -> BaseException:
        self._failed[name] = message
        return pytest.fail.Exception(message, pytrace=False)

    def note(self, request: pytest.FixtureRequest) -> None:
        for name, fixtures in FIXTURES.items():
            if fixtures.intersection(request.fixturenames):
                self._asked[name].add(request.node.nodeid)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.skipped and isinstance(report.longrepr, tuple):
            reason = report.longrepr[2].removeprefix("Skipped: ")
            for name in FIXTURES:
                if reason.startswith(f"No {name}: "):
                    self._lacked[name].append(reason)
        elif report.when == "call":
            self._ran.add(report.nodeid)

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        terminalreporter.section("servers")
        for name in FIXTURES:
            if versions := self._versions[name]:
                ran = len(self._asked[name] & self._ran)
                terminalreporter.line(f"{name} {', '.join(sorted(versions))}: {_tests(ran)} ran against it")
            elif not self._lacked[name] and name not in self._failed:
                terminalreporter.line(f"{name}: not used")
            if name in self._failed:
                terminalreporter.line(f"FAILED. {self._failed[name]}", red=True, bold=True)
            if reasons := self._lacked[name]:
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


@pytest.fixture(scope="session")
def conductor(pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Conductor]:
    """The Conductor that all tests share. Give your tasks and workflows unique names, and leave it up."""
    with ExitStack() as stack:
        yield pytestconfig.stash[SERVERS].shared(Conductor, stack, tmp_path_factory)


@pytest.fixture(scope="session")
def lakefs(pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory) -> Iterator[LakeFS]:
    """The lakeFS that all tests share. Work in your own `create_repository()`, and leave it up."""
    with ExitStack() as stack:
        yield pytestconfig.stash[SERVERS].shared(LakeFS, stack, tmp_path_factory)


@pytest.fixture
def start_conductor(
    pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[..., Conductor]]:
    """Starts a Conductor for this test alone, with any extra properties. It takes 20 s or more."""
    servers = pytestconfig.stash[SERVERS]
    with ExitStack() as stack:
        yield lambda config=None: servers.private(Conductor, stack, tmp_path_factory, config)


@pytest.fixture
def start_lakefs(
    pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[..., LakeFS]]:
    """Starts a lakeFS for this test alone: `start_lakefs({"actions": {"enabled": False}})`."""
    servers = pytestconfig.stash[SERVERS]
    with ExitStack() as stack:
        yield lambda config=None: servers.private(LakeFS, stack, tmp_path_factory, config)
