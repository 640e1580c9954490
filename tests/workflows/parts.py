"""Tasks to build workflows from. What goes wrong in them is up to `world.Scene`."""

from pathlib import Path

from pydantic import BaseModel

from perago_runtime import RetryPolicy, TaskContext, TaskControls, WorkspaceSpec, task

ONE_RETRY = TaskControls(retry=RetryPolicy(count=1))


class Note(BaseModel):
    text: str = ""


class Edit(BaseModel):
    files: dict[str, str | None] = {}


class Seen(BaseModel):
    files: dict[str, str]


@task(name="parts.act", controls=ONE_RETRY)
def act(note: Note, context: TaskContext) -> Note:
    return note


@task(name="parts.revert", controls=ONE_RETRY)
def revert(note: Note) -> None:
    pass


@task(name="parts.revert_blindly", controls=ONE_RETRY)
def revert_blindly(note: Note | None) -> None:
    pass


def _edit(path: Path, edit: Edit) -> Edit:
    for name, text in edit.files.items():
        if text is None:
            (path / name).unlink()
        else:
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).write_text(text)
    return edit


@task(name="parts.write_a", workspace=WorkspaceSpec(prefix="a"), controls=ONE_RETRY)
def write_a(path: Path, edit: Edit) -> Edit:
    return _edit(path, edit)


@task(name="parts.write_b", workspace=WorkspaceSpec(prefix="b"), controls=ONE_RETRY)
def write_b(path: Path, edit: Edit) -> Edit:
    return _edit(path, edit)


@task(name="parts.look", workspace=WorkspaceSpec(read_only=True), controls=ONE_RETRY)
def look(path: Path) -> Seen:
    files = (file for file in path.rglob("*") if file.is_file())
    return Seen(files={file.relative_to(path).as_posix(): file.read_text() for file in files})


class Verdict(BaseModel):
    ok: bool = True
    count: int | None = None


class Ending(BaseModel):
    id: str
    name: str
    state: str
    reason: str | None


@task(name="parts.judge", controls=ONE_RETRY)
def judge(verdict: Verdict) -> Verdict:
    return verdict


@task(name="parts.doubt", controls=ONE_RETRY)
def doubt(verdict: Verdict | None) -> dict:
    return {"is_none": verdict is None}


@task(name="parts.hear", controls=ONE_RETRY)
def hear(ending: Ending) -> None:
    pass


@task(name="parts.echo", controls=ONE_RETRY)
def echo(params: dict) -> dict:
    return params


def files(**contents):
    """Params for `write_a` and `write_b`."""
    return {"files": contents}


ALL = [act, revert, revert_blindly, write_a, write_b, look, judge, doubt, hear, echo]
