"""A workflow's own definition: steps, then the atomic publication, then confirms, then follow-ups.

A child's steps are laid into its parent's definition. So there is one run to watch, signal and roll
back, and a step keeps its key whatever is retried.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations, count
from typing import Any

from perago_runtime.authoring.declaring.references import RUN
from perago_runtime.authoring.declaring.steps import MapStep, SignalStep, SleepStep, Step, TaskStep, writes
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.declaring.workflow import ON_END, ChildStep, Workflow, blamed, declared
from perago_runtime.workflows.compiler import constructs as make
from perago_runtime.workflows.compiler import maps, patterns, usage
from perago_runtime.workflows.compiler.bindings import EMPTY, ENDING, TICK, Bindings, Value, result_of
from perago_runtime.workflows.compiler.closing import HEAD, Closing, FollowUp, follow_up_definition, only_if
from perago_runtime.workflows.compiler.constructs import Author, Guard, Node, expression
from perago_runtime.workflows.compiler.footprints import check_disjoint, static_pins
from perago_runtime.workflows.compiler.graph import layers, tightest
from perago_runtime.workflows.compiler.pieces import Built, Place, gather
from perago_runtime.workflows.compiler.rollback import Compensation, rollback_definition
from perago_runtime.workflows.compiler.types import Types
from perago_runtime.workflows.manifest import (
    KEY,
    OPEN,
    Companion,
    Manifest,
    Need,
    PrivateEntry,
    StepEntry,
    helper,
)


@dataclass(frozen=True)
class Compiled:
    definition: dict[str, Any]
    companions: list[dict[str, Any]]
    """Its rollback, if it needs one, and its follow-ups."""
    builtin_taskdef: dict[str, Any]
    takes_folder: bool


def compile_workflow(flow: Workflow, *, overrides: Mapping[str, Any] | None = None) -> Compiled:
    """Raises `TaskDefinitionError`, naming the steps. `overrides` replace TaskDef fields in every task."""
    usage.check_options(flow)
    owner = next((task.owner_email for task in declared(flow).tasks if task.owner_email), None)
    author = Author(flow.name, owner, overrides or {}, usage.format_of(flow))
    return _Compiler(flow, author).compile()


class _Compiler:
    """Of one definition. That is a follow-up's if its author has a stem."""

    def __init__(self, flow: Workflow, author: Author) -> None:
        self._flow, self._declared, self._author = flow, declared(flow), author
        self._types = Types()
        self._references: set[str] = set()
        self._entries: dict[str, StepEntry] = {}
        self._needs: dict[str, list[Need]] = {}
        self._private: list[PrivateEntry] = []
        self._compensations: list[Compensation] = []
        self._closing = Closing(author)
        self._companions: list[dict[str, Any]] = []
        self._tick = Value("workflow.input.run" if author.stem else f"{OPEN}.output.result.run", TICK)

    def compile(self) -> Compiled:
        about, author = self._declared, self._author
        start = Place(expression("workflow.input.workspace") if about.takes_folder else None)
        start = replace(start, on_advance="rebase") if author.stem else start
        body = self._workflow(self._flow, "workflow", expression("workflow.input.params"), start)
        with blamed(self._flow):
            check_disjoint(combinations((each.step for each in self._closing.follow_ups), 2))
        if about.on_end and not author.stem:
            self._on_end(about.on_end, start)
        closing, workspace = self._closing.nodes(body.workspace)
        writers = [each.definition["name"] for each in self._closing.follow_ups if each.step.writers()]
        if writers and about.options.turns and not author.stem:  # They keep their run's turn.
            body.nodes[0]["inputParameters"]["params"]["writers"] = writers
        rollback = self._rollback()
        fields: dict[str, Any] = {
            "inputParameters": ["workspace", "params"] if about.takes_folder else ["params"],
            "outputParameters": {"workspace": workspace} if workspace else {},
        }
        fields["outputParameters"]["result"] = body.result.template
        if rollback:
            fields |= {"failureWorkflow": rollback.name, "failureWorkflowVersion": rollback.version}
        if seconds := about.options.timeout:
            fields |= {"timeoutSeconds": seconds, "timeoutPolicy": "TIME_OUT_WF"}
        for name, needed in self._needs.items():
            self._amend(name, needs=tuple(dict.fromkeys(needed)))
        publication = helper("publish", "workflow")
        steps = sorted(self._entries.values(), key=lambda entry: entry.kind == "follow_up")
        manifest = Manifest(
            kind="workflow",
            steps=tuple(steps),
            private=tuple(self._private),
            publication=publication if any(p.publish == publication for p in self._private) else None,
            closing=tuple(node["taskReferenceName"] for node in closing),
            rollback=rollback,
            max_runs=None if author.stem else about.options.turns,
        )
        definition = author.definition(author.name, [*body.nodes, *closing], manifest, **fields)
        definition["metadata"][KEY]["digest"] = make.digest(definition)
        return Compiled(definition, self._companions, author.builtin_taskdef, about.takes_folder)

    def _workflow(self, flow: Workflow, reference: str, params: Any, place: Place) -> Built:
        """The outermost workflow, or a child."""
        about, arranged = declared(flow), layers(flow, place.limit)
        outermost = flow is self._flow
        writers = [each for step in about.steps if not step.follow_up for _, each in step.writers()]
        # What the others own shows only in a run, and their stamps say it.
        prefixes = [
            s.task.workspace.key_prefix for s in writers if s.task.workspace and not s.is_for_pipelines
        ]
        place = replace(place, limit=tightest(flow, place.limit))
        if about.options.rebases:
            place = replace(place, on_advance="rebase")
        terms: dict[str, Any] = {"prefixes": sorted(set(prefixes)), "on_advance": place.on_advance}
        opens, publishes = helper("open", reference), helper("publish", reference)
        atomic = about.options.atomic and bool(writers) and not place.is_dropped

        given: dict[str, Any] = {"workflow": flow.name, "params": params}
        if atomic:
            given |= {"private": len(self._private), **terms}
            self._private.append(PrivateEntry(open=opens, publish=publishes))
        given |= (duties := self._opening_duties() if outermost else {})
        pins = atomic or (outermost and place.workspace is not None)
        nodes: list[Node] = []
        schema = self._types.of(about.params.type, "serialization")
        value = Value("workflow.input.params" if outermost else None, schema)
        if pins or duties or about.params.type or (params and not outermost):
            nodes.append(
                self._author.builtin("open", opens, workspace=place.workspace if pins else None, **given)
            )
            value = Value(f"{opens}.output.result.params", schema)
        if "scheduled" in duties:
            nodes.append(patterns.skip_if_busy(opens))
        if pins:
            place = replace(place, workspace=expression(f"{opens}.output.workspace"))

        if atomic:
            place = replace(place, private=given["private"], on_advance="fail", outlived=False)
        body = self._body(flow, arranged, Bindings(self._types, {flow: value, RUN: self._tick}), place)
        nodes.extend(body.nodes)
        if not atomic:
            return replace(body, nodes=nodes, workspace=body.workspace if writers or outermost else None)
        target = expression(f"{opens}.output.result.target")
        nodes.append(
            self._author.builtin("publish", publishes, workspace=target, work=body.workspace, **terms)
        )
        workspace = expression(f"{publishes}.output.workspace")
        return replace(body, nodes=nodes, next_rank=body.next_rank + 1, workspace=workspace)

    def _opening_duties(self) -> dict[str, Any]:
        options, is_own = self._declared.options, not self._author.stem
        duties = {
            "scheduled": is_own and bool(options.schedule) and not options.turns,
            "pins": static_pins(self._declared.tasks),
            "max_runs": is_own and options.turns,
            "zone": is_own and RUN in usage.origins(self._flow) and options.timezone,
        }
        return {name: value for name, value in duties.items() if value}

    def _body(self, flow: Workflow, arranged: list[list[Step]], bindings: Bindings, place: Place) -> Built:
        nodes: list[Node] = []
        inner: dict[tuple[Step, ...], Value] = {}
        for layer in arranged:
            crowded = sum(any(step.writers()) for step in layer) > 1 and place.on_advance == "fail"
            here = replace(place, on_advance="siblings") if crowded else place
            pivots = {step for step in layer if any(member.pivot for _, member in step.members())}
            built = {
                step: self._step(flow, step, bindings, self._near(pivots - {step}, here)) for step in layer
            }
            for step, each in built.items():
                inner |= {(step, *way): value for way, value in {(): each.result, **each.inner}.items()}
            bindings.values |= {key: value for way, value in inner.items() for key in (way, way[-1])}
            label = self._entries[place.path + layer[0].name].reference
            nodes += patterns.side_by_side(self._author, {s: each.nodes for s, each in built.items()}, label)
            gathering, workspace = gather(self._author, list(built.values()), place.workspace, label)
            nodes += gathering
            place = replace(place, workspace=workspace, rank=max(each.next_rank for each in built.values()))
        for step in (step for step in declared(flow).steps if step.follow_up):
            with blamed(flow, step.name):
                self._follow_up(step, bindings, place)
        last = usage.last_step(flow)
        return Built(
            nodes, bindings.values[last] if last else EMPTY, place.rank, place.workspace, inner=inner
        )

    def _near(self, pivots: set[Step], place: Place) -> Place:
        """Where there may be no way back, a commit that stays out of a step's files must not stop it."""
        is_late = pivots or any(each.pivot for each in self._entries.values())
        return replace(place, on_advance="rebase") if is_late and place.private is None else place

    def _step(self, flow: Workflow, step: Step, bindings: Bindings, place: Place) -> Built:
        reference = self._name(step, place)
        if step.when is None:
            return self._plain(flow, step, reference, bindings, place)
        with blamed(flow, step.name):
            when, skipped = bindings.condition(step.when), helper("skipped", reference)
        ran = {skipped: Guard(f"{skipped}.status", "COMPLETED", holds=False)}
        built = self._plain(flow, step, reference, bindings, replace(place, guards={**place.guards, **ran}))
        return built.uncertain(only_if(when, reference, built.nodes))

    def _plain(self, flow: Workflow, step: Step, reference: str, bindings: Bindings, place: Place) -> Built:
        match step:
            case ChildStep():
                with blamed(flow, step.name):
                    params = bindings.bind(step.params, declared(step.workflow).params)
                return (self._optional_child if step.optional else self._child)(
                    step, reference, params, place
                )
            case TaskStep():
                with blamed(flow, step.name):
                    return self._task(step, reference, bindings, place)
            case SignalStep():
                name = self._enter(step, place, kind="signal", reference=reference, any_of=step.any_of).name
                data = Value(f"{reference}.output.data", {"type": "object"}, self._needs.setdefault(name, []))
                data = patterns.first_signal(data, step.any_of) if step.any_of else data
                return Built(patterns.signal(name, reference, step.timeout), data, place.rank + 1)
            case SleepStep():
                self._enter(step, place, kind="sleep", reference=reference)
                return Built([make.wait(reference, step.seconds)], EMPTY, place.rank + 1)
            case _:
                raise AssertionError(step)

    def _task(self, step: TaskStep, reference: str, bindings: Bindings, place: Place) -> Built:
        task, compensate = step.task, step.compensate
        node, result = self._call(step, reference, bindings, place)
        for role, other in (("compensate", compensate), ("confirm", step.confirm)):
            if isinstance(other, TaskDefinition) and not other.params.empty:
                where = f"{role}={other.name} is given this step's result, but its params"
                bindings.check(result.schema, other.params, where, strict=other.strict_params)
        if compensate is None and place.undo and writes(task):
            compensate = "undo"
        if compensate == "undo" and place.is_dropped:
            compensate = None
        own = compensate if isinstance(compensate, TaskDefinition) else None
        entry = self._enter(
            step,
            place,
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
            pivot=step.pivot,
        )
        if compensate:
            self._compensations.append(Compensation(entry, own, place.rank))
        if step.confirm:
            self._closing.confirms.append((step, step.confirm, reference, place))
        workspace = expression(f"{reference}.output.workspace") if writes(task) else None
        built = Built([node], result, place.rank + 1, workspace)
        return built.uncertain([make.tolerated(node, "optional")]) if step.optional else built

    def _call(self, step: TaskStep, reference: str, bindings: Bindings, place: Place) -> tuple[Node, Value]:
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
            node = author.task(
                task, reference, params, workspace=workspace, controls=step.controls, **rebases
            )
            return node, result
        results = usage.wants_results(step, self._flow)
        limit = min(filter(None, (step.max_parallel, place.limit)), default=None)
        about = {"taskdef": author.taskdef(task, step.controls), "max_parallel": limit, "results": results}
        order = maps.order_of(step, bindings, step=place.path + step.name, **about, **rebases)
        lead = author.builtin(
            "map", reference, workspace=workspace, lease=step.controls.response_timeout_seconds, **order
        )
        return lead, maps.result_of_map(reference, step, result.schema, with_results=results)

    def _child(self, step: ChildStep, reference: str, params: Any, place: Place) -> Built:
        publishes, undo = helper("publish", reference), place.undo or step.undo
        name = self._enter(step, place, kind="workflow", reference=publishes).name
        built = self._workflow(step.workflow, reference, params, replace(place, path=f"{name}.", undo=undo))
        # An atomic child is one commit on the parent's branch, so that commit is undone whole or not at all.
        if any(each.publish == publishes for each in self._private) and (undo or usage.asks_for_undo(step)):
            entry = self._amend(name, compensate="undo", private=place.private)
            self._compensations.append(Compensation(entry, None, built.next_rank - 1))
        return built

    def _optional_child(self, step: ChildStep, reference: str, params: Any, place: Place) -> Built:
        """What later steps use of it goes through its last task, which gives nothing after a failure."""
        name, settles = place.path + step.name, helper("settle", reference)
        guards = {**place.guards, settles: Guard(f"{settles}.output.result.ok", "true")}
        built = self._child(step, reference, params, replace(place, outlived=True, guards=guards))
        self._amend(name, optional=True, settled_by=settles, skipped_by=tuple(place.guards))
        nodes, required = patterns.until_one_fails(self._author, built.nodes, reference)
        used, values = usage.origins(self._flow), list[Any]()

        def passed_on(value: Value) -> Value:
            values.append(value.template)
            return Value(f"{settles}.output.result.values[{len(values) - 1}]", value.schema)

        built = replace(built, inner={way: value for way, value in built.inner.items() if way[-1] in used})
        built, before = built.with_results(passed_on), place.workspace if built.workspace else None
        last = self._author.builtin(
            "settle", settles, workspace=before, child=name, of=required, values=values
        )
        workspace = before and expression(f"{settles}.output.workspace")
        return replace(built.uncertain([*nodes, last]), workspace=workspace, certain=True)

    def _follow_up(self, step: Step, bindings: Bindings, place: Place) -> None:
        reference, named = self._name(step, place), replace(step, name=place.path + step.name)
        when = None if step.when is None else bindings.condition(step.when)
        if isinstance(named, ChildStep):
            about = declared(named.workflow)
            given = {"params": bindings.bind(step.params, about.params)}
            given |= {"run": self._tick.template} if RUN in usage.origins(named.workflow) else {}
            given |= {"workspace": HEAD} if about.takes_folder else {}
            author = replace(self._author, stem=f"{self._author.name}.follow_up.{reference}")
            compiled = _Compiler(named.workflow, author).compile()
            self._companions += compiled.companions
            definition, takes_commit = make.versioned(compiled.definition), False
        else:
            assert isinstance(named, TaskStep)
            given = {"params": bindings.bind(step.params, named.task.params, strict=named.task.strict_params)}
            definition = follow_up_definition(self._author, named, reference)
            takes_commit = bool(named.task.workspace)

        def input(workspace: str | None) -> Node:
            return {"workspace": workspace, **given} if takes_commit else given

        entry = self._enter(step, place, kind="follow_up", reference=reference)
        skipped_by = (*place.guards, *([helper("skipped", reference)] if when else []))
        self._amend(entry.name, follow_up=self._companion(definition), skipped_by=skipped_by)
        self._closing.follow_ups.append(FollowUp(named, reference, definition, input, place, when))

    def _on_end(self, task: TaskDefinition, place: Place) -> None:
        if not task.params.empty:
            with blamed(self._flow):
                where = f"on_end={task.name} is given id, name, state and reason, but its params"
                Bindings(self._types).check(ENDING, task.params, where, strict=task.strict_params)
        step = TaskStep(name=ON_END, task=task, controls=task.controls)
        reference, given = self._name(step, place), {"workspace": HEAD} if task.workspace else {}
        definition = follow_up_definition(self._author, step, reference, at_the_end=True)
        companion = self._companion(definition)
        self._enter(step, place, kind="follow_up", reference=reference, follow_up=companion, on_end=True)
        self._closing.follow_ups.append(FollowUp(step, reference, definition, lambda _: given, place))

    def _rollback(self) -> Companion | None:
        has_more = any(entry.pivot or entry.on_end for entry in self._entries.values())
        if not (self._compensations or self._private or self._closing.confirms or has_more):
            return None
        return self._companion(rollback_definition(self._author, self._compensations, self._declared.options))

    def _companion(self, definition: dict[str, Any]) -> Companion:
        self._companions.append(definition)
        return Companion(name=definition["name"], version=definition["version"])

    def _enter(self, step: Step, place: Place, **fields: Any) -> StepEntry:
        name = place.path + step.name
        self._entries[name] = StepEntry(name=name, skipped_by=tuple(place.guards), **fields)
        return self._entries[name]

    def _amend(self, name: str, **fields: Any) -> StepEntry:
        self._entries[name] = self._entries[name].model_copy(update=fields)
        return self._entries[name]

    def _name(self, step: Step, place: Place) -> str:
        stem = make.reference_for(place.path + step.name)
        candidates = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
        self._references.add(reference := next(each for each in candidates if each not in self._references))
        return reference
