"""Every expected failure: a stable code for programs, and a reason that tells a person what to do.

`docs/reference/errors.md` lists the codes. Once released, a code keeps its meaning.
"""

from __future__ import annotations


class PeragoError(Exception):
    """The root of the runtime's errors.

    Attributes:
        reason: What happened, to what, and the way out.
        code: A stable name for the kind of failure, such as `head_moved`.
        terminal: Whether a retry would be pointless.
    """

    code: str = "internal_error"
    terminal: bool = False

    def __init__(self, reason: str, *, code: str | None = None, terminal: bool | None = None) -> None:
        super().__init__(reason)
        self.reason = str(reason)
        if code is not None:
            self.code = code
        if terminal is not None:
            self.terminal = terminal

    def describe(self) -> str:
        """The code and the reason, as Conductor and the command line show them."""
        return f"{self.code}: {self.reason}"


class TaskDefinitionError(PeragoError, ValueError):
    """A task or workflow is declared in a way that cannot work."""

    code = "invalid_definition"
    terminal = True


class TaskInputError(PeragoError, ValueError):
    """An attempt's input does not fit its task."""

    code = "invalid_input"
    terminal = True


class GuardrailViolation(PeragoError, RuntimeError):
    """The folder broke a `pre` or `post` guardrail."""

    code = "guardrail_violated"


class TaskExecutionError(PeragoError, RuntimeError):
    """The base of the two errors that a task raises on purpose. Raised itself, it acts as `TaskFailed`."""

    code = "task_failed"


class TaskFailed(TaskExecutionError):
    """Raise this from a task to fail the attempt. Conductor retries it."""


class TaskTerminalError(TaskExecutionError):
    """Raise this from a task to fail it for good, with no retry."""

    code = "task_terminal"
    terminal = True


class PublishFenceError(PeragoError, RuntimeError):
    """The branch is in a state that this publication must not be put on."""

    code = "head_moved"
    terminal = True


class UsageError(PeragoError):
    """A command line, a setting or an argument is wrong."""

    code = "wrong_usage"
    terminal = True


class NotFound(PeragoError):
    """A repository, ref, object or run does not exist."""

    code = "not_found"
    terminal = True


class Unavailable(PeragoError):
    """A server gave no usable answer. The request may or may not have been carried out."""

    code = "server_unavailable"


class Unauthorized(PeragoError):
    """A server does not accept our keys. Another worker's may be right, so this is not terminal."""

    code = "unauthorized"


class Rejected(PeragoError):
    """A server understood a request and did not carry it out."""

    code = "request_rejected"


class StaleAttempt(PeragoError):
    """The attempt is no longer current. It reports nothing: another delivery may own its task id."""

    code = "attempt_stale"
