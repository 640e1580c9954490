"""Seeded random workflows: the compiled order keeps every dependency, and Conductor accepts the result."""

import asyncio
import os
from random import Random
from typing import get_args

import pytest

from perago_runtime import Workflow
from perago_runtime.authoring.declaring.workflow import RollbackPolicy
from perago_runtime.testing import run_workflow
from perago_runtime.workflows.compiler.assembly import compile_workflow
from tests.workflows.parts import act, files, hear, judge, revert, revert_blindly, write_a
from tests.workflows.world import scenario, states


def random_flow(random, name="random", depth=0):
    """A workflow, and for each of its tasks' references the ones that must come before it."""
    flow = Workflow(
        name,
        atomic=random.random() < 0.3,
        max_parallel=random.choice([None, None, 1, 2, 3]) if depth == 0 else None,
        rollback_policy=random.choice(get_args(RollbackPolicy)),
    )
    names = [f"s{number}" for number in range(random.randint(1, 9 - 5 * min(depth, 1)))]
    # Dependencies follow a hidden order, so a step may wait for one that is declared after it.
    hidden = random.sample(names, len(names))
    after = {n: [m for m in hidden[: hidden.index(n)] if random.random() < 0.35] for n in names}
    steps, members, before, writer = {}, {}, {}, random.choice(names) if depth == 0 else None
    for n in names:
        kind, members[n] = random.choice(["task"] * 5 + ["child", "sleep", "signal"]), {n}
        if n == writer:
            steps[n] = flow.step(write_a, name=n, after=after[n], compensate="undo")
        elif kind == "child" and depth < 2:
            child, inner = random_flow(random, f"{name}.{n}", depth + 1)
            before |= {f"{n}_{m}": {f"{n}_{k}" for k in earlier} for m, earlier in inner.items()}
            steps[n], members[n] = flow.step(child, name=n, after=after[n]), {f"{n}_{m}" for m in inner}
        elif kind == "sleep":
            steps[n] = flow.sleep(1, name=n, after=after[n])
        elif kind == "signal":
            steps[n] = flow.wait_for_signal(n, timeout="1h", after=after[n])
        else:
            # One dependency comes from using a result, where that step is a task that is declared already.
            used = next((m for m in after[n] if getattr(steps.get(m), "task", None) and m != writer), None)
            steps[n] = flow.step(
                act,
                name=n,
                params={"text": steps[used].result.text if used else "${literal}"},
                after=[m for m in after[n] if m != used],
                optional=random.random() < 0.2,
                compensate=random.choice([None, revert, revert_blindly]),
                confirm=random.choice([None, None, revert]),
            )
    for n in names:
        for member in members[n]:
            before[member] = before.get(member, set()).union(*(members[m] for m in after[n]))
    return flow, before


def finished_before(nodes, done, found):
    """By Conductor's rules: what is sure to be over when each task starts, and at the end."""
    for node in nodes:
        found[node["taskReferenceName"]] = done
        if node["type"] == "FORK_JOIN":
            ends = {b[-1]["taskReferenceName"]: finished_before(b, done, found) for b in node["forkTasks"]}
        elif node["type"] == "JOIN":
            done = done.union(*(ends[reference] for reference in node["joinOn"]))
        done = done | {node["taskReferenceName"]}
    return done


def widest(nodes):
    widths = (
        sum(map(widest, n["forkTasks"])) if "forkTasks" in n else n["name"][:6] == "parts." for n in nodes
    )
    return max(widths, default=0)


def test_each_step_runs_after_all_that_it_depends_on_and_within_max_parallel():
    for seed in range(300):
        flow, before = random_flow(Random(seed))
        nodes, found = compile_workflow(flow).definition["tasks"], {}
        finished_before(nodes, frozenset(), found)

        assert all(earlier <= found[step] for step, earlier in before.items()), f"seed {seed}"
        assert widest(nodes) <= (flow._options.max_parallel or 99), f"seed {seed}"


@pytest.mark.parametrize("seed", range(6))
def test_a_random_workflow_runs_to_its_end(seed):
    flow, _ = random_flow(Random(seed))
    steps = compile_workflow(flow).definition["metadata"]["perago"]["steps"]

    run = run_workflow(flow, signals={step["name"]: {} for step in steps if step["kind"] == "signal"})

    assert (run.state, {step.state for step in run.steps.values()}) == ("finished", {"committed"})


def steered_flow(random, name="scenario", path="", chained=False):
    """With conditions and the like. Also the steps to fail, where that ends one way, and the signals."""
    run = Workflow(name, atomic=random.random() < 0.3, on_end=None if path else random.choice([None, hear]))
    verdict = run.step(judge, params={"ok": random.random() < 0.5, "count": random.choice([None, 1, 2])})
    ok, count = verdict.result.ok, verdict.result.count
    conditions = [None, None, ok, ~ok, count == 1, count != 2, count == None]  # noqa: E711
    steps, failing, signals = [verdict], [], {}
    for n in (f"s{number}" for number in range(random.randint(2, 3 if path else 5))):
        kind = random.choice(["task", "task", "writer", "any", *["child"] * (2 - path.count("."))])
        after, when = None if chained or random.random() < 0.6 else [verdict], random.choice(conditions)
        if kind == "child":
            is_optional = random.random() < 0.6
            child, inner, more = steered_flow(random, path + n, f"{path}{n}.", chained or is_optional)
            steps.append(run.step(child, name=n, after=list(steps), when=when, optional=is_optional))
            failing, signals = failing + inner, signals | more
            conditions.append(steps[-1]["judge"].result.ok)
        elif kind == "any":
            steps.append(run.wait_for_any("yes", "no", name=n, after=list(steps), timeout="1h"))
            signals[f"{path}{n}.{random.choice(['yes', 'no'])}"] = {}
            conditions.append(steps[-1].result.signal == "yes")
        elif kind == "writer":
            params = files(**{path + n: "1"})
            steps.append(
                run.step(write_a, name=n, after=list(steps), params=params, when=when, compensate="undo")
            )
        else:
            is_optional, compensate = random.random() < 0.2, random.choice([None, revert])
            options = {
                "optional": is_optional,
                "compensate": compensate,
                "confirm": random.choice([None, revert]),
            }
            steps.append(run.step(act, name=n, after=after, when=when, **options))
            failing += [path + n] * ((chained or is_optional) and random.random() < 0.5)
    if not path:
        run.step(
            act, name="pivot", after=steps, pivot=not run._options.atomic, when=random.choice(conditions)
        )
        run.step(act, name="last")
        run.step(act, name="later", follow_up=True, when=random.choice(conditions))
        failing += ["last"] * (random.random() < 0.5)
    return run, failing, signals


@pytest.mark.parametrize("seed", range(int(os.environ.get("PERAGO_TEST_GRAPHS", "8"))))
@scenario
async def test_a_steered_workflow_ends_as_it_does_in_run_workflow(scene, seed):
    run, failing, signals = steered_flow(Random(seed))
    fail = dict.fromkeys(failing, "before")
    expected = await asyncio.to_thread(run_workflow, run, signals=signals, fail=fail)
    scene.fail(*(name.replace(".", "_") for name in failing))

    await scene.start(run)
    for name in signals:
        if expected.steps[name.rpartition(".")[0]].state == "committed":
            await scene.signal(name)
    status = await scene.wait()

    assert (status.state, states(status)) == (expected.state, states(expected))
    assert await scene.files() == {name: data.decode() for name, data in expected.files.items()}
    undone = {call.removeprefix("undo ") for call in scene.calls if call.startswith("undo ")}
    assert len(undone) == sum(call.startswith("undo ") for call in scene.calls)


def test_a_sample_passes_conductors_own_validation(conductor):
    def validate(definition):
        return conductor.request("POST", "/metadata/workflow/validate", json=definition)

    for seed in range(60):
        compiled = compile_workflow((steered_flow if seed % 2 else random_flow)(Random(seed))[0])
        for definition in (compiled.definition, *compiled.companions):
            assert (reply := validate(definition)).is_success, f"seed {seed}: {reply.text}"
    assert validate(compiled.definition | {"tasks": compiled.definition["tasks"] * 2}).status_code == 400
