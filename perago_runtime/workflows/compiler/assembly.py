"""A workflow's own definition: steps, then the atomic publication, then confirms, then follow-ups.

A child's steps are laid into its parent's definition. So there is one run to watch, signal and roll
back, and a step keeps its key whatever is retried.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, count
from typing import Any

from perago_runtime.authoring.declaring.steps import MapStep, SignalStep, SleepStep, Step, TaskStep, writes
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.declaring.workflow import ChildStep, Workflow, blamed, declared
from perago_runtime.ports.directions import OnAdvance
from perago_runtime.workflows.compiler import constructs as make
from perago_runtime.workflows.compiler import maps, patterns
from perago_runtime.workflows.compiler.bindings import EMPTY, Bindings, Value, result_of
from perago_runtime.workflows.compiler.constructs import Author, Node, expression
from perago_runtime.workflows.compiler.footprints import check_disjoint, static_pins
from perago_runtime.workflows.compiler.graph import layers, tightest
from perago_runtime.workflows.compiler.rollback import Compensation, rollback_definition
from perago_runtime.workflows.compiler.types import Types
from perago_runtime.workflows.manifest import KEY, Companion, Manifest, Need, PrivateEntry, StepEntry, helper


@dataclass(frozen=True)
class Compiled:
    definition: dict[str, Any]
    companions: list[dict[str, Any]]
    """Its rollback, if it needs one, and its follow-ups."""
    builtin_taskdef: dict[str, Any]
    takes_folder: bool


def compile_workflow(flow: Workflow, *, overrides: Mapping[str, Any] | None = None) -> Compiled:
    """Raises `TaskDefinitionError`, naming the steps. `overrides` replace TaskDef fields in every task."""
    return _Compiler(flow, overrides or {}).compile()


@dataclass(frozen=True)
class _Place:
    """Where in the run some steps stand."""

    workspace: str | None
    """The expression for the commit that they start from."""
    path: str = ""
    rank: int = 0
    """Steps of one rank may run side by side. Compensation goes through the ranks backwards."""
    on_advance: OnAdvance = "fail"
    limit: int | None = None
    private: int | None = None
    undo: bool = False


@dataclass(frozen=True)
class _Built:
    nodes: list[Node]
    result: Value
    next_rank: int
    workspace: str | None = None
    """The expression for what they published, if they do."""
    certain: bool = True
    """False where that may be null."""


class _Compiler:
    def __init__(self, flow: Workflow, overrides: Mapping[str, Any]) -> None:
        self._flow = flow
        self._declared = declared(flow)
        owner = next((task.owner_email for task in self._declared.tasks if task.owner_email), None)
        is_new = any(task.is_for_pipelines for task in self._declared.tasks) or any(
            isinstance(step, MapStep) for step in self._declared.all_steps
        )
        self._author = Author(flow.name, owner, overrides, 2 if is_new else 1)
        self._types = Types()
        self._references: set[str] = set()
        self._entries: dict[str, StepEntry] = {}
        self._needs: dict[str, list[Need]] = {}
        self._private: list[PrivateEntry] = []
        self._compensations: list[Compensation] = []
        self._confirms: list[tuple[TaskStep, TaskDefinition, str]] = []
        self._follow_ups: list[tuple[TaskStep, StepEntry, Any]] = []
        self._companions: list[dict[str, Any]] = []

    def compile(self) -> Compiled:
        takes_folder = self._declared.takes_folder
        start = _Place(expression("workflow.input.workspace") if takes_folder else None)
        body = self._workflow(self._flow, "workflow", expression("workflow.input.params"), start)
        confirms, workspace = self._confirm_all(body.workspace)
        closing = [*confirms, *self._start_follow_ups(workspace)]
        rollback = self._rollback()
        fields: dict[str, Any] = {
            "inputParameters": ["workspace", "params"] if takes_folder else ["params"],
            "outputParameters": {"workspace": workspace} if workspace else {},
        }
        fields["outputParameters"]["result"] = body.result.template
        if rollback:
            fields |= {"failureWorkflow": rollback.name, "failureWorkflowVersion": rollback.version}
        if seconds := self._declared.options.timeout:
            fields |= {"timeoutSeconds": seconds, "timeoutPolicy": "TIME_OUT_WF"}
        for name, needed in self._needs.items():
            self._entries[name] = self._entries[name].model_copy(
                update={"needs": tuple(dict.fromkeys(needed))}
            )
        publication = helper("publish", "workflow")
        manifest = Manifest(
            kind="workflow",
            steps=tuple(self._entries.values()),
            private=tuple(self._private),
            publication=publication if any(p.publish == publication for p in self._private) else None,
            closing=tuple(node["taskReferenceName"] for node in closing),
            rollback=rollback,
        )
        definition = self._author.definition(self._flow.name, [*body.nodes, *closing], manifest, **fields)
        definition["metadata"][KEY]["digest"] = make.digest(definition)
        return Compiled(definition, self._companions, self._author.builtin_taskdef, takes_folder)

    def _workflow(self, flow: Workflow, reference: str, params: Any, place: _Place) -> _Built:
        """The outermost workflow, or a child."""
        about, arranged = declared(flow), layers(flow, place.limit)
        outermost = flow is self._flow
        writers = [each for step in about.steps if not step.follow_up for _, each in step.writers()]
        # What the others own shows only in a run, and their stamps say it.
        prefixes = [
            s.task.workspace.key_prefix for s in writers if s.task.workspace and not s.is_for_pipelines
        ]
        place = replace(place, limit=tightest(flow, place.limit))
        if about.options.on_advance == "rebase":
            place = replace(place, on_advance="rebase")
        terms = {"prefixes": sorted(set(prefixes)), "on_advance": place.on_advance}
        opens, publishes = helper("open", reference), helper("publish", reference)
        atomic = about.options.atomic and bool(writers) and place.private is None

        given: dict[str, Any] = {"workflow": flow.name, "params": params}
        if atomic:
            given |= {"private": len(self._private), **terms}
            self._private.append(PrivateEntry(open=opens, publish=publishes))
        if scheduled := outermost and bool(about.options.schedule):
            given["scheduled"] = True
        if outermost and (names := static_pins(about.tasks)):
            given["pins"] = names
        pins = atomic or (outermost and place.workspace is not None)
        nodes: list[Node] = []
        schema = self._types.of(about.params.type, "serialization")
        value = Value("workflow.input.params" if outermost else None, schema)
        if pins or scheduled or "pins" in given or about.params.type or (params and not outermost):
            nodes.append(
                self._author.builtin("open", opens, workspace=place.workspace if pins else None, **given)
            )
            value = Value(f"{opens}.output.result.params", schema)
        if scheduled:
            nodes.append(patterns.skip_if_busy(opens))
        if pins:
            place = replace(place, workspace=expression(f"{opens}.output.workspace"))

        inside = replace(place, private=given["private"], on_advance="fail") if atomic else place
        body = self._body(flow, arranged, Bindings(self._types, {flow: value}), inside)
        nodes.extend(body.nodes)
        if not atomic:
            return replace(body, nodes=nodes, workspace=body.workspace if writers or outermost else None)
        target = expression(f"{opens}.output.result.target")
        nodes.append(
            self._author.builtin("publish", publishes, workspace=target, work=body.workspace, **terms)
        )
        return _Built(nodes, body.result, body.next_rank + 1, expression(f"{publishes}.output.workspace"))

    def _body(self, flow: Workflow, arranged: list[list[Step]], bindings: Bindings, place: _Place) -> _Built:
        nodes: list[Node] = []
        for layer in arranged:
            crowded = sum(any(step.writers()) for step in layer) > 1 and place.on_advance == "fail"
            here = replace(place, on_advance="siblings") if crowded else place
            built = {step: self._step(flow, step, bindings, here) for step in layer}
            bindings.values |= {step: each.result for step, each in built.items()}
            label = self._entries[place.path + layer[0].name].reference
            nodes.extend(patterns.side_by_side({step: each.nodes for step, each in built.items()}, label))
            gather, workspace = self._gather(list(built.values()), place.workspace, label)
            nodes.extend(gather)
            place = replace(place, workspace=workspace, rank=max(each.next_rank for each in built.values()))

        steps = declared(flow).steps
        for step in steps:
            if step.follow_up and isinstance(step, TaskStep):
                with blamed(flow, step.name):
                    params = bindings.bind(step.params, step.task.params, strict=step.task.strict_params)
                entry = StepEntry(
                    name=place.path + step.name, kind="follow_up", reference=self._name(step, place)
                )
                self._follow_ups.append((replace(step, name=entry.name), entry, params))
        results = [bindings.values[s] for s in steps if not s.follow_up and not isinstance(s, SleepStep)]
        return _Built(nodes, results[-1] if results else EMPTY, place.rank, place.workspace)

    def _step(self, flow: Workflow, step: Step, bindings: Bindings, place: _Place) -> _Built:
        name, reference = place.path + step.name, self._name(step, place)
        match step:
            case ChildStep():
                with blamed(flow, step.name):
                    params = bindings.bind(step.params, declared(step.workflow).params)
                return self._child(step, reference, params, place)
            case TaskStep():
                with blamed(flow, step.name):
                    return self._task(step, reference, bindings, place)
            case SignalStep():
                self._entries[name] = StepEntry(name=name, kind="signal", reference=reference)
                data = Value(f"{reference}.output.data", {"type": "object"}, self._needs.setdefault(name, []))
                return _Built(patterns.signal(name, reference, step.timeout), data, place.rank + 1)
            case SleepStep():
                self._entries[name] = StepEntry(name=name, kind="sleep", reference=reference)
                return _Built([make.wait(reference, step.seconds)], EMPTY, place.rank + 1)
            case _:
                raise AssertionError(step)

    def _task(self, step: TaskStep, reference: str, bindings: Bindings, place: _Place) -> _Built:
        task, compensate = step.task, step.compensate
        node, result = self._call(step, reference, bindings, place)
        for role, other in (("compensate", compensate), ("confirm", step.confirm)):
            if isinstance(other, TaskDefinition) and not other.params.empty:
                where = f"{role}={other.name} is given this step's result, but its params"
                bindings.check(result.schema, other.params, where, strict=other.strict_params)
        if compensate is None and place.undo and writes(task):
            compensate = "undo"
        if compensate == "undo" and place.private is not None:
            compensate = None  # Dropping the private branch undoes it.
        own = compensate if isinstance(compensate, TaskDefinition) else None
        entry = self._entries[place.path + step.name] = StepEntry(
            name=place.path + step.name,
            kind="task",
            reference=reference,
            compensate="task" if own else "undo" if compensate else None,
            takes_none=bool(own and (own.params.accepts_none or own.params.empty)),
            compensates_in_folder=bool(own and own.workspace),
            confirm=helper("confirm", reference) if step.confirm else None,
            optional=step.optional,
            writes=writes(task),
            private=place.private,
            map=isinstance(step, MapStep),
        )
        if compensate:
            self._compensations.append(Compensation(entry, own, place.rank))
        if step.confirm:
            self._confirms.append((step, step.confirm, reference))
        workspace = expression(f"{reference}.output.workspace") if writes(task) else None
        if step.optional:
            return _Built(
                [make.tolerated(node, "optional")], result.or_none(), place.rank + 1, workspace, False
            )
        return _Built([node], result, place.rank + 1, workspace)

    def _call(self, step: TaskStep, reference: str, bindings: Bindings, place: _Place) -> tuple[Node, Value]:
        task, author = step.task, self._author
        rebases: dict[str, Any] = (
            {"on_advance": place.on_advance} if writes(task) and place.on_advance != "fail" else {}
        )
        result = result_of(
            f"{reference}.output.result", task.result.type, self._types, empty=task.result.empty
        )
        workspace = place.workspace if step.takes_folder else None
        if not isinstance(step, MapStep):
            params = bindings.bind(step.params, task.params, strict=task.strict_params)
            return author.task(
                task, reference, params, workspace=workspace, controls=step.controls, **rebases
            ), result
        results = maps.wants_results(step, self._declared.all_steps)
        limit = min(filter(None, (step.max_parallel, place.limit)), default=None)
        about = {"taskdef": author.taskdef(task, step.controls), "max_parallel": limit, "results": results}
        order = maps.order_of(step, bindings, step=place.path + step.name, **about, **rebases)
        lead = author.builtin(
            "map", reference, workspace=workspace, lease=step.controls.response_timeout_seconds, **order
        )
        return lead, maps.result_of_map(reference, step, result.schema, with_results=results)

    def _child(self, step: ChildStep, reference: str, params: Any, place: _Place) -> _Built:
        name, publishes = place.path + step.name, helper("publish", reference)
        self._entries[name] = StepEntry(name=name, kind="workflow", reference=publishes)
        undo = place.undo or step.undo
        built = self._workflow(step.workflow, reference, params, replace(place, path=f"{name}.", undo=undo))
        # An atomic child is one commit on the parent's branch, so that commit is undone whole or not at all.
        if any(each.publish == publishes for each in self._private) and (undo or _asks_for_undo(step)):
            entry = self._entries[name] = self._entries[name].model_copy(update={"compensate": "undo"})
            self._compensations.append(Compensation(entry, None, built.next_rank - 1))
        return built

    def _gather(
        self, built: Sequence[_Built], before: str | None, label: str
    ) -> tuple[list[Node], str | None]:
        """The commit that holds the work of all these steps, and what it takes to find it."""
        writers = [each for each in built if each.workspace]
        if not writers or (len(writers) == 1 and writers[0].certain):
            return [], writers[0].workspace if writers else before
        reference = helper("gather", label)
        node = self._author.builtin("gather", reference, workspace=before, of=[w.workspace for w in writers])
        return [node], expression(f"{reference}.output.workspace")

    def _confirm_all(self, workspace: str | None) -> tuple[list[Node], str | None]:
        nodes: list[Node] = []
        for step, task, tried in self._confirms:
            reference = helper("confirm", tried)
            params = {} if task.params.empty else expression(f"{tried}.output.result")
            # There is no way back from here, so a commit that stays out of its folder must not stop it.
            rebases: dict[str, Any] = {"on_advance": "rebase"} if writes(task) else {}
            node = self._author.task(task, reference, params, workspace=workspace, **rebases)
            if step.optional:
                node = make.switch(helper("tried", tried), f"{tried}.status", {"COMPLETED": [node]})
            published = expression(f"{reference}.output.workspace") if writes(task) else None
            gather, workspace = self._gather(
                [_Built([], EMPTY, 0, published, not step.optional)], workspace, reference
            )
            nodes.extend([node, *gather])
        return nodes, workspace

    def _start_follow_ups(self, workspace: str | None) -> list[Node]:
        with blamed(self._flow):
            check_disjoint(combinations((step for step, _, _ in self._follow_ups), 2))
        nodes = []
        for step, entry, params in self._follow_ups:
            definition = patterns.follow_up_definition(self._author, step, entry.reference)
            self._entries[entry.name] = entry.model_copy(update={"follow_up": self._companion(definition)})
            input = {"workspace": workspace, "params": params} if step.task.workspace else {"params": params}
            nodes.append(make.tolerated(make.start_workflow(entry.reference, definition, input), "optional"))
        return nodes

    def _rollback(self) -> Companion | None:
        if not (self._compensations or self._private or self._confirms):
            return None
        return self._companion(rollback_definition(self._author, self._compensations, self._declared.options))

    def _companion(self, definition: dict[str, Any]) -> Companion:
        self._companions.append(definition)
        return Companion(name=definition["name"], version=definition["version"])

    def _name(self, step: Step, place: _Place) -> str:
        stem = make.reference_for(place.path + step.name)
        candidates = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
        self._references.add(reference := next(each for each in candidates if each not in self._references))
        return reference


def _asks_for_undo(step: Step) -> bool:
    if isinstance(step, ChildStep):
        return step.undo or any(map(_asks_for_undo, declared(step.workflow).steps))
    return isinstance(step, TaskStep) and step.compensate == "undo"
