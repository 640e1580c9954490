"""One root, shared by processes that may die."""

import os
import stat
import subprocess
import sys

import pytest

from perago_runtime.errors import UsageError
from perago_runtime.workspace.folders import Folders
from tests.support import CHECKOUT
from tests.workspace.conftest import NOBODY
from tests.workspace.site import tree, write

HOLDER = """
from perago_runtime import transaction
with transaction("{repository}/main") as tx:
    (tx.path / "a").write_text("bad")
    print(tx.path, flush=True)
    input()
"""


@pytest.fixture
def holder(remote, lakefs):
    """Starts a process that edits its input and then waits. Returns it, and its folder."""
    processes = []

    def start():
        env = {
            **os.environ,
            **lakefs.env,
            "PYTHONPATH": str(CHECKOUT),
            "PERAGO_WORKSPACE_ROOT": str(remote.root),
        }
        argv = [sys.executable, "-c", HOLDER.format(repository=remote.repository.name)]
        processes.append(
            subprocess.Popen(argv, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        )
        return processes[-1], processes[-1].stdout.readline().strip()

    yield start
    for process in processes:
        process.kill()
        process.communicate()


async def test_a_live_process_keeps_its_folder_and_a_dead_one_is_cleared_at_the_next_start(remote, holder):
    await remote.commit({"a": b"old", "b": b"2"})
    process, folder = holder()

    await remote.folders.tidy()
    async with remote.opened() as beside:
        assert (beside.input, beside.downloaded) == ({"a": b"old", "b": b"2"}, ["a"])
    assert tree(folder) == {"a": b"bad", "b": b"2"}

    process.kill()
    process.wait()
    await remote.folders.tidy()
    assert remote.in_use() == []
    assert (await remote.attempt()).input["a"] == b"old"


async def test_what_others_keep_in_the_root_is_left_alone(local):
    write(local.root, theirs := {"notes": b"1", "attempts/mine/a": b"2", "cache/pip.1/b": b"3"})
    await local.commit({"a": b"1"})
    local.folders = Folders(local.root, cache_size=0)

    await local.attempt()
    await local.folders.tidy()

    assert tree(local.root) == theirs


async def test_only_its_user_can_enter_the_folders(local):
    (local.root / "cache").mkdir(0o777, parents=True)

    await local.folders.tidy()

    assert [stat.S_IMODE(path.stat().st_mode) for path in local.root.iterdir()] == [0o700, 0o700]


async def test_a_root_that_is_a_file_or_leads_elsewhere_is_refused(local, tmp_path):
    local.root.write_text("")
    with pytest.raises(UsageError, match="PERAGO_WORKSPACE_ROOT"):
        await local.attempt()

    local.root.unlink()
    local.root.mkdir()
    (local.root / "cache").symlink_to(tmp_path)
    with pytest.raises(UsageError, match="'cache' in it is a link"):
        await local.attempt()


@pytest.mark.skipif(os.geteuid() != 0, reason="Only root can give a folder away.")
async def test_a_root_that_another_user_made_in_a_shared_place_is_refused_but_a_volume_is_not(tmp_path):
    (root := tmp_path / "place" / "root").mkdir(parents=True)
    os.chown(root, NOBODY, NOBODY)
    await Folders(root).tidy()

    root.parent.chmod(0o1777)
    with pytest.raises(UsageError, match="belongs to another user"):
        await Folders(root).tidy()
