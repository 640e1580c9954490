"""`perago run` and a task's folder."""

from pathlib import Path

from perago_runtime import transaction
from tests.cli.test_run import write as write_task
from tests.workspace.site import tree, write


def committed():
    with transaction("local/main") as tx:
        return sorted(tree(tx.path))


def test_from_and_to_follow_include_and_exclude(perago):
    write_task(
        "@task(workspace=WorkspaceSpec(prefix='p', include=['data', 'private'], exclude=['private']))\n"
        "def job(path: Path): pass\n"
    )
    with transaction("local/main", prefix="p") as tx:
        write(tx.path, {"private/theirs": b"", "other": b""})
    write(Path("in"), {"data/a": b"1", "private/key.pem": b"secret", "notes": b""})
    Path("in/private/link").symlink_to("key.pem")

    done = perago("run", "job.py", "--from", "in", "--to", "out")

    assert committed() == ["p/data/a", "p/other", "p/private/theirs"]
    assert tree("out") == {"data/a": b"1"}
    assert "--from leaves out 'notes'; 'private/'" in done.stderr


def test_for_a_workflow_from_leaves_out_what_every_step_that_could_see_it_does(perago):
    write_task(
        "@task(workspace=WorkspaceSpec(prefix='a', exclude=['private', 'b', '*.tmp']))\n"
        "def wide(path: Path): pass\n"
        "@task(workspace=WorkspaceSpec(prefix='a/b/c', include=['*.csv']))\n"
        "def narrow(path: Path): pass\n"
        "flow = Workflow('flow')\n"
        "flow.step(wide)\n"
        "flow.step(narrow)\n"
    )
    wanted = ["a/b/c/1.csv", "a/x", "nobodys"]
    write(Path("in"), dict.fromkeys([*wanted, "a/private/key", "a/x.tmp", "a/b/x", "a/b/c/1.txt"], b""))

    done = perago("run", "job.py", "--from", "in")

    assert (done.returncode, committed()) == (0, wanted)


def test_a_path_in_a_result_draws_a_warning_and_writing_there_fails_even_a_read_only_step(perago):
    write_task(
        "class Out(BaseModel):\n"
        "    file: Path\n"
        "@task(workspace=WorkspaceSpec(prefix='a'))\n"
        "def first(path: Path) -> Out:\n"
        "    return Out(file=path / 'x.csv')\n"
        "@task(workspace=WorkspaceSpec(read_only=True), controls=TaskControls(retry=RetryPolicy(count=0)))\n"
        "def second(path: Path, params: Out):\n"
        "    params.file.parent.mkdir(parents=True)\n"
        "    params.file.write_text('lost')\n"
        "flow = Workflow('flow')\n"
        "flow.step(second, params=flow.step(first).result)\n"
    )

    done = perago("run", "job.py")

    assert "absolute path is in 'result.file'" in done.stderr
    assert (done.returncode, "wrote_to_old_folder: step second: 'x.csv'" in done.output) == (1, True)


def test_a_failure_to_read_from_an_earlier_attempts_folder_is_explained(perago):
    with transaction("local/main") as tx:
        (tx.path / "meta").write_text(str(tx.path / "meta"))
    write_task("def task(path: Path): Path((path / 'meta').read_text()).read_text()")

    assert "names a path in another attempt's folder" in perago("run", "job.py").stderr
