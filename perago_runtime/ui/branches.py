"""A branch's history, one commit, and one file."""

from __future__ import annotations

from contextlib import aclosing
from itertools import count
from typing import get_args

from perago_runtime.authoring.places.filling import label
from perago_runtime.ports.names import Location, short
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.wire import WorkspaceInput
from perago_runtime.protocol.source import pin
from perago_runtime.ui.links import in_lakefs, url
from perago_runtime.ui.pictures import Box, Graph, ties
from perago_runtime.ui.view import Asked, View
from perago_runtime.upkeep.history import State, read_history
from perago_runtime.upkeep.inspection import (
    MOST_TEXT_DIFFS,
    SMALL_BYTES,
    compare,
    facts_of,
    inspect_commit,
    preview,
)
from perago_runtime.upkeep.lineage import AS_ABOVE, Lineage, lineage

PAGE = 40


async def branch(asked: Asked) -> View:
    """Later pages are read from the head too, since only newer commits tell what became of a commit."""
    where, backends, state = asked.location, asked.backends, asked.choice("state", get_args(State))
    repository, page = backends.repository(where.repository), asked.number("page", 1, 10**6)
    head = (await pin(backends, WorkspaceInput(where, asked.given.get("head")), writes=False)).commit
    skipped, met, entries = (page - 1) * PAGE, count(), []
    orchestrator = backends.orchestrator_for(where.repository)
    history = read_history(
        repository, head, orchestrator, Observer(), wanted=lambda *_: bool(state) or next(met) >= skipped
    )
    async with aclosing(history):
        async for entry in history:
            if state is None or (entry.state == state and next(met) >= skipped):
                entries.append(entry)
            if len(entries) > PAGE:
                break
    values = {
        "location": where,
        "entries": entries[:PAGE],
        "ties": [] if state else ties(entries[:PAGE]),
        "states": get_args(State),
        "state": state,
        "newer": page > 1 and url("branches", where, state=state, head=page > 2 and head, page=page - 1),
        "older": len(entries) > PAGE and url("branches", where, state=state, head=head, page=page + 1),
        "lakefs": in_lakefs(backends, where.repository, "commits", ref=where.branch),
    }
    return View(entries[:PAGE], values)


async def commit(asked: Asked) -> View:
    where, backends = asked.location, asked.backends
    repository, orchestrator = (
        backends.repository(where.repository),
        backends.orchestrator_for(where.repository),
    )
    ref, diffs = asked.given["commit"], MOST_TEXT_DIFFS if asked.is_a_page else 0
    found = await inspect_commit(
        repository, where, ref, orchestrator, Observer(), anywhere=asked.is_a_page, diffs=diffs
    )
    entry = found.entry
    values = {
        "location": where,
        "entry": entry,
        "is_on_branch": found.is_on_branch,
        "facts": list(facts_of(entry, found.stamp)),
        "files": found.files,
        "comparison": found.comparison,
        "lakefs": in_lakefs(backends, where.repository, "commits", entry.id),
    }
    return View(found.to_json(), values)


async def file(asked: Asked) -> View:
    where, backends, path = asked.location, asked.backends, asked.given.get("path", "").strip("/")
    source = await pin(backends, WorkspaceInput(where, asked.given["commit"]), writes=False)
    repository, found = source.repository, await lineage(backends, where, source.commit, path)
    async with aclosing(repository.entries(source.commit, path)) as entries:
        entry = first if (first := await anext(entries, None)) and first.key == path else None
    boxes: dict[str, Box] = {}
    _draw(found, where, boxes, {})
    values: dict[str, object] = {
        "location": where,
        "ref": source.commit,
        "found": found,
        "graph": Graph(boxes),
    }
    values |= {"entry": entry, "text": None, "changes": [], "limit": SMALL_BYTES}
    if entry:
        maker = await repository.resolve(found.origins[0].published_in or found.origins[0].commit)
        changes = (
            await compare(repository, maker.parents[0], maker.id, path, diffs=1) if maker.parents else []
        )
        values |= {
            "text": await preview(repository, source.commit, path),
            "changes": [c for c in changes[:1] if c.change == "changed"],
        }
    page, key = ("object", path) if entry else ("objects", path and f"{path}/")
    return View(
        found, values | {"lakefs": in_lakefs(backends, where.repository, page, ref=source.commit, path=key)}
    )


def _draw(
    found: Lineage, where: Location, boxes: dict[str, Box], drawn: dict[tuple[str, ...], list[str]]
) -> list[str]:
    """Adds a box for each origin, after those of its inputs. Returns their keys."""
    place, keys = (found.repository, found.path, found.ref or ""), []
    if found.remark == AS_ABOVE and place in drawn:
        return drawn[place]
    there = Location(found.repository, where.branch)
    elsewhere = f"{found.repository}: " * (found.repository != where.repository)

    def add(box: Box) -> None:
        keys.append(str(len(boxes)))
        boxes[keys[-1]] = box

    for origin in found.origins:
        after = [key for each in origin.inputs for key in _draw(each, where, boxes, drawn)]
        title = elsewhere + origin.files[0] + f" +{origin.file_count - 1:,}" * (origin.file_count > 1)
        link = url("files", there, origin.commit, path=origin.files[0])
        which = label(origin.part) if origin.part else f"{origin.created:%Y-%m-%d %H:%M}"
        detail = f"{short(origin.published_in or origin.commit)} · {which}"
        state, caption = ("published", origin.task) if origin.task else ("external", origin.message)
        add(Box(title, state, detail, link, after, caption))
    if found.more_files or not found.origins:
        add(
            Box(
                elsewhere + found.path,
                "pending",
                "",
                None,
                (),
                found.remark or f"{found.more_files:,} more files",
            )
        )
    drawn[place] = keys
    return keys
