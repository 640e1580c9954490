"""Seeded random workflows: the compiled order keeps every dependency, and Conductor accepts the result."""

from random import Random
from typing import get_args

import pytest

from perago_runtime import Workflow
from perago_runtime.authoring.declaring.workflow import RollbackPolicy
from perago_runtime.testing import run_workflow
from perago_runtime.workflows.compiler.assembly import compile_workflow
from tests.workflows.parts import act, revert, revert_blindly, write_a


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


def test_a_sample_passes_conductors_own_validation(conductor):
    def validate(definition):
        return conductor.request("POST", "/metadata/workflow/validate", json=definition)

    for seed in range(30):
        compiled = compile_workflow(random_flow(Random(seed))[0])
        for definition in (compiled.definition, *compiled.companions):
            assert (reply := validate(definition)).is_success, f"seed {seed}: {reply.text}"
    assert validate(compiled.definition | {"tasks": compiled.definition["tasks"] * 2}).status_code == 400
