import time

from perago_runtime.ports.private_branches import PrivateBranch
from tests.servers.launch import free_port

NOW, LONG_AGO = int(time.time()), int(time.time()) - 25 * 3600


def test_only_branches_that_are_ours_and_over_are_deleted(unprepared):
    world = unprepared
    world.define()
    runs = [world.start({}), world.start({})]
    live, over = (world.attempts(run)[0]["taskId"] for run in runs)
    world.conductor.delete(f"/workflow/{runs[1]}")
    by_age = {PrivateBranch("scratch", "transaction", LONG_AGO).name}
    by_conductor = {PrivateBranch("stage", over, NOW).name, PrivateBranch("stage", "unknown", LONG_AGO).name}
    staying = {
        "main",
        "perago-my-experiment",
        PrivateBranch("stage", over, LONG_AGO).name[:-8] + "00000000",
        PrivateBranch("stage", live, LONG_AGO).name,
        PrivateBranch("stage", "unknown", NOW).name,
        young := PrivateBranch("scratch", "transaction", NOW - 120).name,
    }
    for name in by_age | by_conductor | staying - {"main"}:
        world.lakefs.post(
            f"/repositories/{world.repo}/branches", json={"name": name, "source": "main", "hidden": True}
        )

    def sweep(*options, **env):
        done = world.perago("sweep", world.repo, *options, env=world.env | env)
        assert done.returncode == 0
        return done, set(world.lakefs.branches(world.repo))

    done, left = sweep("--dry-run", "--json")
    assert {each["branch"] for each in done.json["branches"] if each["over"]} == by_age | by_conductor
    assert left == by_age | by_conductor | staying

    assert sweep(CONDUCTOR_SERVER_URL=f"http://127.0.0.1:{free_port()}")[1] == by_conductor | staying
    assert sweep()[1] == staying
    assert sweep("--older-than", "100s")[1] & {young, PrivateBranch("stage", live, LONG_AGO).name} == {
        PrivateBranch("stage", live, LONG_AGO).name
    }
    world.conductor.delete(f"/workflow/{runs[0]}")
