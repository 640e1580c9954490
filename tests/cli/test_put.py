"""`perago put`, and `--delete` on the way back."""

import asyncio
import hashlib
import os
from pathlib import Path

import pytest

from perago_runtime import PublishBudget, history, transaction
from perago_runtime.errors import UsageError
from perago_runtime.ports.store import Entry, LocalFile
from perago_runtime.workspace.changes.sameness import differing


def lay(folder, files):
    Path(folder).mkdir(exist_ok=True)
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)
    return folder


def held(folder):
    return {str(f.relative_to(folder)): f.read_text() for f in Path(folder).rglob("*") if f.is_file()}


def branch():
    with transaction("local/main") as tx:
        return held(tx.path)


def test_only_what_differs_is_sent_and_delete_stays_under_the_prefix(perago):
    perago("put", lay("all", {"raw/a": "1", "raw/b": "2", "raw/d/c": "3", "raw2/a": "4"}), "local/main")
    lay("new", {"a": "1", "b": "x", "d": "now a file"})

    clash = perago("put", "new", "local/main", "--prefix", "raw")
    dry = perago("put", "new", "local/main", "--prefix", "raw/", "--delete", "--dry-run").stdout
    done = perago("put", "new", "local/main", "--prefix", "/raw", "--delete", "-m", "Mine", "--json").json
    again = perago("put", "new/b", "local/main", "--prefix", "raw").stdout

    assert (clash.returncode, "'raw/d' is a folder" in clash.stderr) == (1, True)
    assert dry == "Would commit to local/main: 2 written, 1 deleted, 1 same.\n"
    assert branch() == {"raw/a": "1", "raw/b": "x", "raw/d": "now a file", "raw2/a": "4"}
    assert ((last := next(history("local/main"))).id, last.message[:4]) == (done["ref"], "Mine")
    assert "Nothing was committed" in again


def test_mistakes_change_nothing(perago):
    perago("put", lay("all", {"raw/a": "1"}), "local/main")
    lay("empty", {}), lay("linked", {})
    os.symlink("../all", "linked/there")
    lay("loop", {"a": ""})
    os.symlink(".", "loop/again")

    for arguments, words in [
        (["empty", "--delete"], "add --allow-empty"),
        (["all/raw/a", "--delete"], "add --allow-empty"),
        (["missing"], "neither a file nor a folder"),
        (["linked"], "put --follow-links"),
        (["loop", "--follow-links"], "'again' is a link"),
        (["all", "--prefix", "raw/a/below"], "'raw/a' is a file"),
        (["all", "--prefix", "../up"], "--prefix"),
        (["all", "--prefix", "_perago"], "records"),
    ]:
        refused = perago("put", arguments[0], "local/main", *arguments[1:])
        assert (refused.returncode > 0, words in refused.stderr) == (True, True), refused.stderr

    assert branch() == {"raw/a": "1"}
    perago("put", "linked", "local/main", "--follow-links")
    perago("put", "empty", "local/main", "--prefix", "raw", "--delete", "--allow-empty")
    assert branch() == {"there/raw/a": "1"}


def test_checkout_counts_other_files_or_deletes_them(perago):
    perago("put", lay("all", {"a": "1", "d/b": "2"}), "local/main")
    spared = {".git/HEAD": "", ".env": "", "sub/.env.local": ""}
    lay("mine", {"a/in the way": "", "old/deep/x": "", "sub/y": "", **spared})
    os.symlink("../all", "mine/link")
    assert (
        "would empty mine" in perago("checkout", "local/main", "mine", "--prefix", "typo", "--delete").stderr
    )

    assert "runtime's own data" in perago("checkout", "local/main", ".perago", "--delete").stderr
    done = perago("checkout", "local/main", "mine", "--delete")
    lay("mine", {"one": "", "two": ""})

    assert "Deleted 4 other files" in done.stdout
    assert "It has 2 other files" in perago("checkout", "local/main", "mine").stdout
    assert held("mine") == {"a": "1", "d/b": "2", "one": "", "two": "", **spared}
    assert (Path("mine/old").exists(), held("all")) == (False, {"a": "1", "d/b": "2"})


def test_a_transaction_can_be_narrowed_and_given_up(perago):
    perago("put", lay("all", {"a.csv": "1", "b.bin": "2"}), "local/main")

    with transaction("local/main", include=["*.csv"]) as given_up:
        assert held(given_up.path) == {"a.csv": "1"}
        given_up.rollback()
        (given_up.path / "a.csv").unlink()
    with transaction("local/main", exclude=["*.bin"]) as tx:
        (tx.path / "a.csv").unlink()

    assert (given_up.ref, branch()) == (None, {"b.bin": "2"})
    with pytest.raises(UsageError, match="only inside the block"):
        tx.rollback()


def test_a_file_that_went_up_in_parts_is_known_without_a_download():
    Path("large").write_bytes(data := os.urandom(9 << 20))
    parts = b"".join(hashlib.md5(part).digest() for part in (data[: 8 << 20], data[8 << 20 :]))
    files = {"k": LocalFile("large", len(data))}

    def sent(digest):
        return list(asyncio.run(differing(files, [Entry("k", len(data), f"{digest}-2")], None)))

    assert (sent(hashlib.md5(parts).hexdigest()), sent("0" * 32)) == ([], ["k"])


def test_files_land_side_by_side_in_a_prefix_that_is_larger_than_the_disk(perago, lakefs, proxy):
    repo, front = lakefs.create_repository(), proxy(lakefs)
    lakefs.commit(repo, "main", {"raw/seed": b"x"})
    stat = lakefs.request("GET", f"/repositories/{repo}/refs/main/objects/stat", params={"path": "raw/seed"})
    row = {
        "staging": {"physical_address": stat.json()["physical_address"]},
        "checksum": "x",
        "size_bytes": 2**50,
    }
    path = f"/repositories/{repo}/branches/main/objects"
    lakefs.request("PUT", path, params={"path": "raw/huge"}, json=row | row.pop("staging")).raise_for_status()
    lakefs.commit(repo, "main", {})
    assert perago("prepare", f"{repo}/main", env=lakefs.env).returncode == 0
    assert "disk" in perago("checkout", f"{repo}/main", "all", env=lakefs.env).stderr
    lay("new", {name: name for name in "abcd"})

    puts = [perago.spawn("put", f"new/{n}", f"{repo}/main", "--prefix", "raw", env=front.env) for n in "abcd"]

    assert [each.wait() for each in puts] == [0] * 4
    listing = lakefs.request("GET", f"/repositories/{repo}/refs/main/objects/ls", params={"prefix": "raw/"})
    assert [each["path"][4:] for each in listing.json()["results"]] == [*"abcd", "huge", "seed"]
    read = [each.query for each in front.requests if each.method == "GET" and each.path.endswith("/objects")]
    assert all("perago_fence" in query for query in read)


def test_both_ways_of_deleting_and_a_narrowed_transaction_on_lakefs(perago, lakefs, monkeypatch):
    on = f"{(repo := lakefs.create_repository())}/main"
    for name, value in lakefs.env.items():
        monkeypatch.setenv(name, value)
    perago("prepare", on)
    perago("put", lay("first", {"a.csv": "1", "b.csv": "2", "c.bin": "3"}), on)
    Path("first/b.csv").unlink()

    assert perago("put", "first", on, "--delete", "--json").json["deleted"] == 1
    with transaction(
        on, include=["*.csv"], publish_budget=PublishBudget(lakefs_merge_timeout_seconds=30)
    ) as tx:
        (tx.path / "a.csv").rename(tx.path / "z.csv")
    perago("checkout", on, "first", "--delete", "--ref", tx.ref[:8])

    assert held("first") == {"c.bin": "3", "z.csv": "1"}
    assert perago("doctor", "--on", on).stdout.count("has the hard fence") == 1 and "z.csv" in lakefs.files(
        repo
    )
