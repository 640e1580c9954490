from contextlib import ExitStack, closing

import pytest

from tests.deploy.declared import Host
from tests.deploy.engine import open_engine
from tests.servers.launch import Unavailable, setting


class Verdict:
    """One of a run's last lines: where the containers ran, or that they did not."""

    def __init__(self, line, **style):
        self._line, self._style = line, style

    def pytest_terminal_summary(self, terminalreporter):
        terminalreporter.section("containers")
        terminalreporter.line(self._line, **self._style)


@pytest.fixture(scope="package")
def engine(pytestconfig):
    with ExitStack() as stack:
        try:
            found = stack.enter_context(open_engine())
        except Unavailable as error:
            message = f"No container engine, so deploy/ was NOT RUN: {error}"
            pytestconfig.pluginmanager.register(Verdict(message, yellow=True, bold=True))
            if "containers" in setting("REQUIRE"):
                pytest.fail(message, pytrace=False)
            pytest.skip(message)
        pytestconfig.pluginmanager.register(Verdict(f"The image was built and run by {found.description}."))
        yield found


@pytest.fixture
def host(engine, tmp_path):
    with closing(Host(engine, tmp_path)) as made:
        yield made
