"""Programs that remove old files from the temporary folder."""

import os
import shutil
import subprocess

import pytest

from perago_runtime import transaction
from perago_runtime.errors import PeragoError
from tests.workspace.cache.test_sameness import THEN, stored_at
from tests.workspace.site import tree, write

FILES = {"a": b"1", "d/b": b"2"}


@pytest.fixture
def tmpfiles(tmp_path):
    """Has the real systemd-tmpfiles remove all that it may from one folder."""
    if not shutil.which("systemd-tmpfiles"):
        pytest.skip("There is no systemd-tmpfiles.")

    def clean(folder):
        (folder / "unused").touch()
        (rules := tmp_path / "rules.conf").write_text(f"e {folder} - - - 0\n")
        subprocess.run(["systemd-tmpfiles", "--clean", rules], check=True)
        assert not (folder / "unused").exists()

    return clean


def remove_old_files(root):
    subprocess.run(["find", root, "-type", "f", "-mtime", "+10", "-delete"], check=True)


@pytest.mark.parametrize("warm", [False, True], ids=["cold", "warm"])
async def test_tmpfiles_spares_an_attempts_folder(local, tmpfiles, warm):
    await local.commit(FILES)
    if warm:
        await local.attempt()

    await local.attempt(lambda path: [write(path, {"new": b"3"}), tmpfiles(local.root)])

    assert await local.files() == FILES | {"new": b"3"}


def test_tmpfiles_spares_a_transactions_folder(tmp_path, tmpfiles):
    with transaction("local/main") as tx:
        write(tx.path, FILES)
        tmpfiles(tmp_path / ".perago-workspaces")

    with transaction("local/main") as tx:
        assert tree(tx.path) == FILES


async def test_tmpfiles_may_empty_the_cache(local, tmpfiles):
    await local.commit(FILES)
    await local.attempt()
    tmpfiles(local.root)

    seen = await local.attempt()

    assert (seen.input, seen.downloaded, seen.changed_nothing) == (FILES, list(FILES), True)


@pytest.mark.parametrize("then", [{}, {"a": b"appended"}], ids=["left", "made again"])
async def test_what_a_cleaner_that_heeds_no_lock_removed_is_not_published(local, then):
    head, old = await local.commit(FILES), stored_at(dict.fromkeys(FILES, THEN))

    with pytest.raises(PeragoError, match="'a'; 'd/b'.*PERAGO_WORKSPACE_ROOT") as raised:
        await local.attempt(lambda path: [remove_old_files(local.root), write(path, then)], through=old)

    assert (raised.value.code, raised.value.terminal, await local.head()) == ("folder_disturbed", False, head)
    await local.attempt(lambda path: os.unlink(path / "a"), through=old)
    assert await local.files() == {"d/b": b"2"}


async def test_a_cleaner_that_took_no_input_fails_nothing(local):
    await local.commit(FILES)

    await local.attempt(lambda path: [remove_old_files(local.root), write(path, {"new": b"3"})])

    assert await local.files() == FILES | {"new": b"3"}
