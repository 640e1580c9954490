"""Splits the tests into the quick ones and the rest. Without one of its options, it leaves nothing out.

`--quick` leaves out what needs a server, a container or the real libraries, and what is marked `slow`. Which
tests fetch a server by `getfixturevalue` shows only as they run, so it also disarms the harness, and notes
what did run. `--rest` runs everything that is not in that note: between them, no test is missed.
"""

import re
from collections import Counter
from pathlib import Path

import pytest

from tests.servers.launch import Container, Program
from tests.servers.plugin import FIXTURES
from tests.servers.server import Server

NOTE = "perago/quick"
LEFT_OUT = "Left out of a quick run: "
SERVERS = f"need a server ({', '.join(FIXTURES)})"
LIBRARIES = Path(__file__).parents[1] / "libraries"


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only quick tests; no server can be started")
    parser.addoption("--rest", action="store_true", help="only what the last --quick did not run")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes ten seconds or downloads, so `make test` leaves it out")
    if config.option.quick and config.option.rest:
        raise pytest.UsageError("Give --quick or --rest. With neither, both parts are run.")
    if config.option.quick:
        config.pluginmanager.register(Quick(config))


@pytest.hookimpl(tryfirst=True)  # xdist reads the groups in this hook too.
def pytest_collection_modifyitems(config, items):
    if config.option.rest:
        done = set(config.cache.get(NOTE, []))
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid in done])
        items[:] = [item for item in items if item.nodeid not in done]
    for item in items:
        if group := _group(item):
            item.add_marker(pytest.mark.xdist_group(group))


def _group(item):
    """Tests that share a fixture of their package or module stay in one process, which makes it once."""
    definitions = item._fixtureinfo.name2fixturedefs.values()
    scopes = {each[-1].scope for each in definitions}
    if "package" in scopes:
        return f"shared.{item.path.parent.name}"
    return f"shared.{item.path.stem}" if "module" in scopes else None


def _why_not_quick(item):
    if item.path.is_relative_to(LIBRARIES):
        return "need the real libraries"
    if "engine" in item.fixturenames:
        return "need a container engine"
    if any(names.intersection(item.fixturenames) for names in FIXTURES.values()):
        return SERVERS
    return "are slow, or download" if item.get_closest_marker("slow") else None


def _why_left_out(report):
    if report.skipped and isinstance(report.longrepr, tuple):
        return report.longrepr[2].partition(LEFT_OUT)[2]
    return ""


class Quick:
    def __init__(self, config):
        self._config = config
        self._ran = set()
        self._left_out = Counter()

        def refuse(*_, **__):
            pytest.skip(LEFT_OUT + SERVERS)

        patch = pytest.MonkeyPatch()
        config.add_cleanup(patch.undo)
        patch.setattr(Program, "start", refuse)
        patch.setattr(Container, "__init__", refuse)
        for kind in Server.__subclasses__():
            patch.setattr(kind, "configured", refuse)
            patch.setattr(kind, "create", refuse)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self, item):
        if reason := _why_not_quick(item):
            pytest.skip(LEFT_OUT + reason)

    @pytest.hookimpl(tryfirst=True)
    def pytest_report_teststatus(self, report):
        # So that "skipped" still counts only what this machine cannot run.
        return ("deselected", "", "LEFT OUT") if _why_left_out(report) else None

    def pytest_runtest_logreport(self, report):
        if reason := _why_left_out(report):
            self._left_out[reason] += 1
        elif report.when == "call" and not report.skipped:
            self._ran.add(re.sub(r"@shared\.\w+$", "", report.nodeid))

    def pytest_sessionfinish(self):
        if not hasattr(self._config, "workerinput"):
            self._config.cache.set(NOTE, sorted(self._ran))

    @pytest.hookimpl(trylast=True)
    def pytest_terminal_summary(self, terminalreporter):
        if self._left_out:
            terminalreporter.section("left out")
            for reason, count in self._left_out.most_common():
                terminalreporter.line(f"{count:5} that {reason}")
            terminalreporter.line(
                "`make test-all` runs them too. `.venv/bin/pytest PATH` runs all of one file."
            )
