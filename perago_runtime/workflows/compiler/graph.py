"""Which steps wait for which, and so which may run side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import combinations

from perago_runtime.authoring.declaring.options import did_you_mean
from perago_runtime.authoring.declaring.references import RUN, parts, references_in
from perago_runtime.authoring.declaring.steps import MapStep, Step, TaskStep
from perago_runtime.authoring.declaring.workflow import ChildStep, Workflow, blamed, declared
from perago_runtime.errors import TaskDefinitionError
from perago_runtime.workflows.compiler.footprints import check_derived, check_disjoint, feeds

_MAP_WIDTH = 4
"""For a map with no limit. It only decides how many slots `perago run` has."""


def dependencies(flow: Workflow) -> dict[Step, list[Step]]:
    """For each step in the order of declaration, the steps that it names, uses, or reads the files of."""
    steps = declared(flow).steps
    needs: dict[Step, list[Step]] = {}
    previous: list[Step] = []
    for step in steps:
        with blamed(flow, step.name):
            origins = [parts(reference)[0] for reference in references_in(step.given)]
            named = [
                *(previous if step.after is None else step.after),
                *(o for o in origins if o is not flow and o is not RUN),
            ]
            needs[step] = list(dict.fromkeys(_find(each, steps) for each in named))
        if not step.follow_up:
            previous = [step]
    with blamed(flow):
        for writer, reader in combinations((step for step in steps if not step.follow_up), 2):
            if feeds(writer, reader) and not (
                waits_for(needs, reader, writer) or waits_for(needs, writer, reader)
            ):
                needs[reader].append(writer)
    return needs


def waits_for(needs: Mapping[Step, Sequence[Step]], step: Step, other: Step) -> bool:
    found = list(needs[step])
    for each in found:
        found += [before for before in needs[each] if before not in found]
    return other in found


def layers(flow: Workflow, limit: int | None = None) -> list[list[Step]]:
    """The steps but for follow-ups. Each layer starts when the one before is through.

    `limit` is an enclosing workflow's `max_parallel`.
    """
    needs = {step: before for step, before in dependencies(flow).items() if not step.follow_up}
    order = {step: index for index, step in enumerate(needs)}
    sorter = TopologicalSorter(needs)
    found: list[list[Step]] = []
    with blamed(flow):
        if not needs:
            raise TaskDefinitionError("it has no steps. Add one with step().")
        try:
            sorter.prepare()
        except CycleError as error:
            circle = " -> ".join(step.name for step in error.args[1])
            raise TaskDefinitionError(
                f"these steps wait for each other in a cycle: {circle}. "
                "A step with no after= waits for the one declared before it."
            ) from None
        while sorter.is_active():
            found.append(sorted(sorter.get_ready(), key=order.__getitem__))
            sorter.done(*found[-1])
        check_disjoint(_unordered(needs, found))
        check_derived(declared(flow).steps)
    limit = tightest(flow, limit)
    return [part for layer in found for part in _split(layer, limit)]


def tightest(flow: Workflow, limit: int | None) -> int | None:
    return min(filter(None, (limit, declared(flow).options.max_parallel)), default=None)


def width(flow: Workflow, limit: int | None = None) -> int:
    """The most tasks that its steps have under way at once."""
    inner = tightest(flow, limit)
    return max(sum(_width(step, inner) for step in layer) for layer in layers(flow, limit))


def _find(wanted: object, steps: Sequence[Step]) -> Step:
    wanted = wanted[0] if isinstance(wanted, tuple) else wanted  # A child's inner step.
    step = next((step for step in steps if wanted is step or wanted == step.name), None)
    holders = [
        s
        for s in steps
        if isinstance(s, ChildStep)
        for inner in declared(s.workflow).all_steps
        if inner is wanted
    ]
    if step is None and len(holders) > 1:
        raise TaskDefinitionError(
            f"it uses {wanted!r} of a child that is here twice. Say which, as in child['step'].result."
        )
    step = step or next(iter(holders), None)
    if step is None and isinstance(wanted, str):
        hint = did_you_mean(wanted, [step.name for step in steps])
        raise TaskDefinitionError(f"after= names {wanted!r}, and there is no such step.{hint}")
    if step is None:
        raise TaskDefinitionError(
            f"it uses {wanted!r}, which is not part of this workflow. Pass values to a child in its params."
        )
    if step.follow_up:
        raise TaskDefinitionError(f"it depends on the follow-up {step.name!r}, which nothing waits for.")
    return step


def _unordered(needs: dict[Step, list[Step]], found: list[list[Step]]) -> Iterator[tuple[Step, Step]]:
    """Steps in different layers count too: their order is an accident, which the next edit may change."""
    ancestors: dict[Step, set[Step]] = {}
    for step in (step for layer in found for step in layer):
        ancestors[step] = set(needs[step]).union(*(ancestors[before] for before in needs[step]))
    return ((early, late) for early, late in combinations(ancestors, 2) if early not in ancestors[late])


def _split(layer: list[Step], limit: int | None) -> list[list[Step]]:
    batches: list[list[Step]] = [[]]
    used = 0
    for step in layer:
        wide = _width(step, limit) if limit else 0
        if limit and used + wide > limit:
            batches.append([])
            used = 0
        batches[-1].append(step)
        used += wide
    return batches


def _width(step: Step, limit: int | None) -> int:
    if isinstance(step, MapStep):
        return min(filter(None, (step.max_parallel, limit)), default=_MAP_WIDTH)
    return width(step.workflow, limit) if isinstance(step, ChildStep) else int(isinstance(step, TaskStep))
