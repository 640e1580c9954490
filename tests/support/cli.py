"""The command line as a user meets it: a process, with an exit code and two streams."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from tests.support import CHECKOUT

Env = Mapping[str, str | None]


@dataclass(frozen=True)
class Result:
    """What a finished command left."""

    returncode: int
    stdout: str
    stderr: str

    @property
    def json(self) -> Any:
        """Standard output, parsed."""
        try:
            return json.loads(self.stdout)
        except ValueError:
            raise AssertionError(f"stdout is not JSON (exit {self.returncode}):\n{self.output}") from None

    @property
    def output(self) -> str:
        """Both streams."""
        return self.stdout + self.stderr


class Process:
    """A command in the background, in a process group of its own."""

    def __init__(self, argv: list[str], env: dict[str, str], cwd: Path | str | None, logs: Path) -> None:
        logs.mkdir()
        # Files, not pipes: nobody has to drain them, and an orphan that holds one open blocks nothing.
        self._stdout, self._stderr = logs / "stdout", logs / "stderr"
        with self._stdout.open("wb") as stdout, self._stderr.open("wb") as stderr:
            self._popen = subprocess.Popen(
                argv,
                env=env,
                cwd=cwd,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        self.pid = self._popen.pid
        self._descendants: set[psutil.Process] = set()

    @property
    def returncode(self) -> int | None:
        """The exit code, or None while it runs."""
        return self._popen.poll()

    @property
    def stdout(self) -> str:
        return self._stdout.read_text("utf-8", "replace")

    @property
    def stderr(self) -> str:
        return self._stderr.read_text("utf-8", "replace")

    def output(self) -> str:
        """Everything written so far, to either stream."""
        return self.stdout + self.stderr

    def signal(self, number: int = signal.SIGTERM) -> None:
        """Signal the command alone, not its children."""
        self._note_descendants()
        self._popen.send_signal(number)

    def wait(self, timeout: float = 60) -> int:
        """Wait for the exit code."""
        try:
            return self._popen.wait(timeout)
        except subprocess.TimeoutExpired:
            raise AssertionError(f"Still running after {timeout:g} s:\n{self.output()}") from None

    def close(self) -> None:
        """Kill the command and all that it started."""
        self._note_descendants()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)
        for process in self._descendants:
            with suppress(psutil.Error):
                process.kill()
        self._popen.wait()

    def _note_descendants(self) -> None:
        # They may have left the group, and cannot be traced once their parent is dead.
        if self.returncode is None:
            with suppress(psutil.Error):
                self._descendants.update(psutil.Process(self.pid).children(recursive=True))


class Perago:
    """Runs `python -m perago_runtime` from this checkout.

    `env` is laid over the test's environment; a value of None removes the variable.
    """

    def __init__(self, logs: Path) -> None:
        self._logs = logs
        self._processes: list[Process] = []

    def __call__(
        self, *args: object, env: Env | None = None, cwd: Path | str | None = None, timeout: float = 120
    ) -> Result:
        """Run a command to its end."""
        process = self.spawn(*args, env=env, cwd=cwd)
        return Result(process.wait(timeout), process.stdout, process.stderr)

    def spawn(self, *args: object, env: Env | None = None, cwd: Path | str | None = None) -> Process:
        """Start a command in the background."""
        defaults = {"PYTHONPATH": str(CHECKOUT), "PYTHONUNBUFFERED": "1", "NO_COLOR": "1", "COLUMNS": "200"}
        merged = {**os.environ, "FORCE_COLOR": None, **defaults, **(env or {})}
        process = Process(
            [sys.executable, "-m", "perago_runtime", *map(str, args)],
            env={name: value for name, value in merged.items() if value is not None},
            cwd=cwd,
            logs=self._logs / str(len(self._processes)),
        )
        self._processes.append(process)
        return process

    def close(self) -> None:
        """End every process, and print its output, which pytest shows if the test failed."""
        for process in self._processes:
            process.close()
            print(f"--- perago, pid {process.pid}, exit {process.returncode}\n{process.output()[-8000:]}")
