"""Random trees through random edits, failures and other writers, all on one cache."""

import os
import shutil
from random import Random

import pytest

from perago_runtime.workspace.folders import Folders
from tests.workspace.site import tree, write

NAMES = [
    "a",
    "A",
    "a-",
    "a.b",
    "a0",
    "a b",
    "%41",
    "#?&+",
    "é",
    "e\u0301",
    "😀",
    "a\nb",
    "\\",
    ".h",
    "...",
    "${x}",
]
CONTENTS = [b"", b"0", b"1", b"00", b"01", bytes(40_000), bytes(39_999) + b"1"]
KINDS = ["add", "add", "add", "stealth", "stealth", "same", "chmod", "delete", "move", "rmtree", "mkdir"]
OUTSIDE = {"p2/a": b"beside", "q": b"beside"}


def snapshot(folder):
    return {path: (data, os.access(folder / path, os.X_OK)) for path, data in tree(folder).items()}


def clear_way(folder, path):
    for parent in path.relative_to(folder).parents:
        if (folder / parent).is_file():
            (folder / parent).unlink()
    shutil.rmtree(path, ignore_errors=True)
    path.parent.mkdir(parents=True, exist_ok=True)


def edit(folder, random, kind):
    new = folder.joinpath(*random.choices(NAMES, k=random.randint(1, 3)))
    files = sorted(tree(folder))
    old = folder / random.choice(files) if files else None
    match kind:
        case "stealth" if old:
            before = old.stat()
            old.write_bytes(bytes(byte ^ 1 for byte in old.read_bytes()))
            os.utime(old, ns=(before.st_atime_ns, before.st_mtime_ns))
        case "same" if old:
            old.write_bytes(old.read_bytes())
        case "chmod" if old:
            old.chmod(random.choice([0o755, 0o700, 0o644, 0o600]))
        case "delete" if old:
            old.unlink()
        case "move" if old:
            aside = old.rename(folder / "aside")
            clear_way(folder, new)
            aside.replace(new)
        case "rmtree" if old and old.parent != folder:
            shutil.rmtree(old.parent)
        case "mkdir":
            clear_way(folder, new / "x")
        case _:
            clear_way(folder, new)
            write(new.parent, {new.name: random.choice(CONTENTS)})


@pytest.mark.parametrize("seed", range(6))
async def test_the_commit_always_equals_the_folder_and_the_folder_its_commit(site, seed):
    random = Random(seed)
    ours, theirs = Folders(site.root, random.choice([2**30, 2**30, 50_000])), Folders(site.root / "theirs")
    states = {await site.commit(OUTSIDE): {}}

    for _ in range(15):
        site.folders = theirs if random.random() < 0.2 else ours
        abandoned = random.random() < 0.3
        ref = random.choice(list(states)) if abandoned else await site.head()
        async with site.opened(prefix="p", ref=ref) as seen:
            assert snapshot(seen.path) == states[ref]
            assert all(any(path.iterdir()) for path in seen.path.rglob("*") if path.is_dir())
            planting = ["add"] * 20 if len(states[ref]) < 8 else []
            for kind in planting + random.choices(KINDS, k=random.randint(0, 10)):
                edit(seen.path, random, kind)
            if abandoned:
                continue
            now = snapshot(seen.path)
            await seen.publish()

        entries = await site.entries()
        committed = {key: (data, entries[key].executable) for key, data in (await site.files()).items()}
        assert committed == {f"p/{p}": file for p, file in now.items()} | {
            k: (v, False) for k, v in OUTSIDE.items()
        }
        assert seen.uploaded == sorted(f"p/{path}" for path in now if now[path] != states[ref].get(path))
        assert seen.changed_nothing == (now == states[ref])
        states[seen.commit] = now
