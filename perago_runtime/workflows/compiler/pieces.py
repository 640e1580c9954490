"""What the parts of the compiler hand each other."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from perago_runtime.authoring.declaring.steps import Step
from perago_runtime.ports.directions import OnAdvance
from perago_runtime.workflows.compiler.bindings import Value
from perago_runtime.workflows.compiler.constructs import Author, Guard, Node, expression
from perago_runtime.workflows.manifest import helper


@dataclass(frozen=True)
class Place:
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
    outlived: bool = False
    """Whether the run goes on with this branch after a failure here, as in an optional child."""
    guards: Mapping[str, Guard] = field(default_factory=dict)
    """What must hold for their work to count, each by the task that tells."""

    @property
    def is_dropped(self) -> bool:
        """Whether a failure takes their files away with the private branch."""
        return self.private is not None and not self.outlived

    def guarded(self, label: str, node: Node) -> Node:
        for number, guard in enumerate(reversed(list(self.guards.values()))):
            node = guard.around(helper(f"if{number}", label), [node])
        return node


@dataclass(frozen=True)
class Built:
    nodes: list[Node]
    result: Value
    next_rank: int
    workspace: str | None = None
    """The expression for what they published, if they do."""
    certain: bool = True
    """False where that may be null."""
    inner: Mapping[tuple[Step, ...], Value] = field(default_factory=dict)
    """The results of a child's steps, by the way to each."""

    def with_results(self, change: Callable[[Value], Value]) -> Built:
        inner = {way: change(value) for way, value in self.inner.items()}
        return replace(self, result=change(self.result), inner=inner)

    def uncertain(self, nodes: list[Node]) -> Built:
        return replace(self.with_results(Value.or_none), nodes=nodes, certain=False)


def gather(
    author: Author, built: Sequence[Built], before: str | None, label: str
) -> tuple[list[Node], str | None]:
    """The commit that holds the work of all these steps, and what it takes to find it."""
    writers = [each for each in built if each.workspace]
    if not writers or (len(writers) == 1 and writers[0].certain):
        return [], writers[0].workspace if writers else before
    reference = helper("gather", label)
    node = author.builtin("gather", reference, workspace=before, of=[each.workspace for each in writers])
    return [node], expression(f"{reference}.output.workspace")
