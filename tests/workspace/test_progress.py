import logging
import os
import pty
import sys

import pytest

from perago_runtime.workspace import progress
from perago_runtime.workspace.progress import Meter


@pytest.fixture
def on_terminal(monkeypatch):
    """Runs a function with a terminal for stderr and for the log, and returns what that showed."""

    def run(function):
        screen, device = pty.openpty()
        with open(device, "w") as terminal, monkeypatch.context() as patch:
            patch.setenv("TERM", "xterm")
            patch.setenv("COLUMNS", "100")
            patch.setattr(sys, "stderr", terminal)
            patch.setattr(logging.getLogger("perago"), "handlers", [handler := logging.StreamHandler()])
            function()
            assert sys.stderr is handler.stream is terminal
            print("end", file=terminal, flush=True)
            shown = b""
            while not shown.endswith(b"end\r\n"):
                shown += os.read(screen, 65536)
        os.close(screen)
        return shown.decode().removesuffix("end\r\n")

    return run


def transfer():
    with Meter("Downloading", 2000, 2**21) as meter:
        meter.advance(2**20, files=1000)
        logging.getLogger("perago").warning("a [red]log line")


def test_a_long_transfer_shows_a_bar_with_log_lines_above_it(on_terminal, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)

    shown = on_terminal(transfer)

    assert "Downloading 1,000/2,000 files" in shown
    assert "1.0/2.0 MiB" in shown
    assert "\x1b[2Ka [red]log line\r\n" in shown


def test_a_short_one_shows_none(on_terminal, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 600.0)

    assert on_terminal(transfer) == "a [red]log line\r\n"


def test_nor_does_one_whose_stderr_is_no_terminal(capfd, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)

    transfer()

    assert "Downloading" not in "".join(capfd.readouterr())
