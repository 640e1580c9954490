"""lakeFS in memory, at its worst."""

from dataclasses import dataclass

from perago_runtime.errors import NotFound
from perago_runtime.ports.hook import HOOK_KEY
from perago_runtime.ports.stamp import EXPECTED_HEAD
from perago_runtime.ports.store import Commit, Difference, Entry, MergeRefused, StaleHead

REPOSITORY, TARGET = "sales", "main"


@dataclass
class Landing:
    """A commit that became the target's head."""

    commit: Commit
    tick: int
    by: object
    """The `Process`, or None for another writer."""
    over_since: int | None = None
    """The tick at which its delivery had stopped being current, if it had."""


def changes(old, new):
    """By key, the new bytes, or None for a deletion."""
    return {key: new.get(key) for key in sorted(old.keys() | new.keys()) if old.get(key) != new.get(key)}


def changed(tree, edits):
    return {key: value for key, value in (tree | edits).items() if value is not None}


class LakeFS:
    def __init__(self, world, files):
        self._world = world
        self.actions_enabled = True
        self.always_fenced = False
        self.vague = 0.0
        """How often a stale merge is refused with no word of the fence, as with a 400 or a 409."""
        self.lossy = 1.0
        """How often a three-way merge drops a file."""
        self.commits, self.trees, self.tags, self.uncommitted = {}, {}, {}, {}
        self.branches = {}
        self.makers = {}
        self.landings = []
        self.direct_writes = []
        self._advance(TARGET, files, "Start", {}, None)

    def head(self, branch):
        if branch not in self.branches:
            raise NotFound(f"There is no branch {branch}.")
        return self.branches[branch]

    def resolve(self, ref):
        found = ref if ref in self.commits else self.branches.get(ref) or self.tags.get(ref)
        found = found or next((id for id in self.commits if id.startswith(ref)), None)
        if found is None:
            raise NotFound(f"There is no ref {ref}.")
        return self.commits[found]

    def log(self, start, stop_at=None):
        commits = [self.commits[start]]
        while commits[-1].parents and commits[-1].id != stop_at:
            commits.append(self.commits[commits[-1].parents[0]])
        return commits

    def write(self, edits, message="Reload prices", metadata=None, branch=TARGET, *, is_merge=False):
        """Another writer's commit. A merge that is not squashed has a second parent."""
        tree = changed(self.trees[self.head(branch)], edits)
        commit = self._advance(branch, tree, message, metadata or {}, None, is_merge)
        self._world.say("writer", f"commits {commit[:8]}: {list(edits)}")
        return commit

    def create_branch(self, name, source, by=None):
        self.branches.setdefault(name, source)
        self.makers[name] = by

    def delete_branch(self, name):
        self._note_direct(name, "delete_branch")
        self.branches.pop(name, None)
        self.uncommitted.pop(name, None)

    def stage(self, branch, edits):
        self._note_direct(branch, "write")
        self.head(branch)
        self.uncommitted.setdefault(branch, {}).update(edits)

    def commit(self, branch, message, by):
        self._note_direct(branch, "commit")
        tree = changed(self.trees[self.head(branch)], self.uncommitted.pop(branch, {}))
        return self._advance(branch, tree, message, {}, by)

    def merge(self, source, branch, message, metadata, by):
        head = self.head(branch)
        if self.uncommitted.get(branch):
            raise MergeRefused("The branch has uncommitted changes.")
        tree = self._merged(source, head)  # Conflicts come before hooks.
        # Hooks are read from the source commit.
        fenced = self.always_fenced or (self.actions_enabled and HOOK_KEY in self.trees[source])
        if fenced and metadata.get(EXPECTED_HEAD, head) != head:
            vague = branch == TARGET and self._world.random.random() < self.vague
            raise MergeRefused("No changes.") if vague else StaleHead("The head is stale.")
        return self._advance(branch, tree, message, metadata, by)

    def _merged(self, source, head):
        commit = self.commits[source]
        while commit.id != head and commit.parents:
            commit = self.commits[commit.parents[0]]
        if commit.id == head:
            return self.trees[source]
        ancestors = {commit.id for commit in self.log(head)}
        base = self.trees[next(commit.id for commit in self.log(source) if commit.id in ancestors)]
        ours, theirs = changes(base, self.trees[source]), changes(base, self.trees[head])
        if any(theirs.get(key, value) != value for key, value in ours.items()):
            raise MergeRefused("Conflict.")
        tree = changed(base, theirs | ours)
        added = [key for key in tree if key not in base and key != HOOK_KEY]
        if ours and theirs and added and self._world.random.random() < self.lossy:
            del tree[self._world.random.choice(added)]
        return tree

    def _advance(self, branch, tree, message, metadata, by, is_merge=False):
        id = f"c{len(self.commits):07x}".ljust(64, "e")
        parents = (self.branches[branch],) if branch in self.branches else ()
        parents += ("side",) * is_merge
        self.commits[id] = Commit(id, parents, message, "perago" if by else "etl-bot", 0, dict(metadata))
        self.trees[id] = tree
        self.branches[branch] = id
        if branch == TARGET:
            self.landings.append(Landing(self.commits[id], self._world.tick(), by, by and by.over_since))
        return id

    def _note_direct(self, branch, what):
        if branch == TARGET:
            self.direct_writes.append(what)


class StorePort:
    """One process's `Store`, and its only `Repository`."""

    name = REPOSITORY

    def __init__(self, lakefs, process):
        self._lakefs, self._process, self._call = lakefs, process, process.call
        self.always_fenced = lakefs.always_fenced

    def repository(self, name):
        return self

    async def head(self, branch):
        return await self._call("head", lambda: self._lakefs.head(branch))

    async def resolve(self, ref):
        return await self._call("resolve", lambda: self._lakefs.resolve(ref))

    async def is_tag(self, name):
        return await self._call("is_tag", lambda: name in self._lakefs.tags)

    async def log(self, start, *, stop_at=None):
        for commit in await self._call("log", lambda: self._lakefs.log(start, stop_at)):
            yield commit

    async def touching(self, commits, prefix):
        trees = self._lakefs.trees

        def serve():
            plain = (commit for commit in commits if len(commit.parents) == 1)
            changed = {commit.id: changes(trees[commit.parents[0]], trees[commit.id]) for commit in plain}
            return {id for id, keys in changed.items() if any(key.startswith(prefix) for key in keys)}

        return await self._call("touching", serve)

    async def entries(self, commit, prefix=""):
        for key, value in await self._call("entries", lambda: sorted(self._lakefs.trees[commit].items())):
            if key.startswith(prefix):
                yield Entry(key, len(value), value.hex(), metadata=getattr(value, "metadata", ()))

    async def diff(self, old, new, prefix=""):
        trees = self._lakefs.trees
        for key, value in (await self._call("diff", lambda: changes(trees[old], trees[new]))).items():
            if key.startswith(prefix):
                yield Difference(
                    key, "removed" if value is None else "changed" if key in trees[old] else "added"
                )

    async def read(self, commit, key, *, limit):
        return await self._call("read", lambda: self._lakefs.trees[commit][key][:limit])

    async def upload(self, branch, files):
        await self._call("upload", lambda: self._lakefs.stage(branch, files))
        return {key: value.hex() for key, value in files.items()}

    async def copy(self, source, keys, branch):
        files = {key: self._lakefs.trees[source][key] for key in keys}
        await self._call("copy", lambda: self._lakefs.stage(branch, files))

    async def delete(self, branch, keys):
        await self._call("delete", lambda: self._lakefs.stage(branch, dict.fromkeys(keys)))

    async def commit(self, branch, message, metadata=None):
        return await self._call("commit", lambda: self._lakefs.commit(branch, message, self._process))

    async def merge(self, source, branch, message, metadata):
        name = "merge" if branch == TARGET else "private_merge"
        return await self._call(
            name, lambda: self._lakefs.merge(source, branch, message, metadata, self._process)
        )

    async def create_branch(self, name, source, *, hidden=True):
        await self._call("create_branch", lambda: self._lakefs.create_branch(name, source, self._process))

    async def delete_branch(self, name):
        await self._call("delete_branch", lambda: self._lakefs.delete_branch(name))

    async def branches(self, prefix=""):
        for name in await self._call("branches", lambda: sorted(self._lakefs.branches)):
            if name.startswith(prefix):
                yield name
