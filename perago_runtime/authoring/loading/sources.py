"""Which source files are a task's code, and a digest that names them.

They are the task's module, the one that declared it, and the project's own modules that these import,
however deeply, and inside functions too. The project's own are those in the task's top-level package, and
those beside it or in the current directory.
"""

from __future__ import annotations

import ast
import functools
import glob
import hashlib
import inspect
import os
import sys
import sysconfig
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib import machinery
from pathlib import Path
from types import CodeType
from typing import Any, TypeAlias

from perago_runtime.authoring.loading.importing import project_roots
from perago_runtime.errors import TaskDefinitionError

Place: TypeAlias = tuple[Path, Path]
"""A module's file, and the folder that holds its top-level package or module."""

_OURS = Path(__file__).parents[2]
_as_imported: dict[str, bytes] = {}


def watch_imports() -> None:
    """From now on, remember the very bytes that each module outside an installation is made from."""
    find = machinery.FileFinder.path_hook(
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (_FromSource, machinery.SOURCE_SUFFIXES),
        (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
    )

    def hook(folder: str) -> Any:
        if _is_installed(Path(folder).absolute()):
            raise ImportError
        return find(folder)

    sys.path_hooks.insert(0, hook)
    sys.path_importer_cache.clear()


class _FromSource(machinery.SourceFileLoader):
    """Cached bytecode is judged by whole seconds and size, so it can hide a quick edit."""

    def get_code(self, fullname: str) -> CodeType:
        source = _as_imported[self.path] = self.get_data(self.path)
        return compile(source, self.path, "exec", dont_inherit=True)


def being_imported() -> Place | None:
    """The module whose top level has led to this call."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    return _place_in(frame.f_globals) if frame and frame.f_globals.get("__name__") != "__main__" else None


def code_digest(
    fn: Callable[..., Any], extra: Sequence[str] = (), declarer: Place | None = None
) -> str | None:
    """The same on any machine and in any folder. None for a function that has no file."""
    lines: list[str] = []
    for place in _places(fn, declarer):
        home, files = place[0].parent, _files_from(place)
        lines += sorted(f"{os.path.relpath(file, home)}\0{digest}\n" for file, digest in files.items())
    if not lines:
        return None
    return hashlib.sha256(os.fsencode("".join([*lines, *extra_code(fn, extra).values()]))).hexdigest()


def extra_code(fn: Callable[..., Any], globs: Sequence[str]) -> dict[str, str]:
    """For each glob of `@task(code=...)`, by its full path, a digest of the files as they are now."""
    if not globs or (place := _place_of(fn)) is None:
        return {}
    home, found = place[0].parent, {}
    for pattern in globs:
        names = sorted(glob.glob(pattern, root_dir=home, recursive=True))
        names = [name for name in names if (home / name).is_file() and "__pycache__" not in name]
        if not names:
            raise TaskDefinitionError(f"code={pattern!r} matches no file in {home}. Check the glob.")
        lines = (f"{name}\0{_digest((home / name).read_bytes())}\n" for name in names)
        found[str(home / pattern)] = _digest(os.fsencode("".join(lines)))
    return found


def code_files(fn: Callable[..., Any], declarer: Place | None = None) -> dict[str, str]:
    """Each file's digest, by its path."""
    return {file: digest for place in _places(fn, declarer) for file, digest in _files_from(place).items()}


def _places(fn: Callable[..., Any], declarer: Place | None) -> list[Place]:
    """They differ for a function from a factory, and for one that wraps another module's."""
    return list(dict.fromkeys(filter(None, [own, declarer]))) if (own := _place_of(fn)) else []


def _files_from(place: Place) -> dict[str, str]:
    file, root = place
    top = file.relative_to(root).parts[0].removesuffix(".py")
    added = (each for entry in sys.path if (each := Path(entry).absolute()).is_relative_to(root))
    roots = [each for each in dict.fromkeys([root, *project_roots(), *added]) if not _is_installed(each)]
    found: dict[str, str] = {}
    pending = [file, *_on_the_way(root, file.parent.relative_to(root).parts)]
    for file in pending:
        if str(file) in found or file.is_relative_to(_OURS) or (source := _source(str(file))) is None:
            continue
        found[str(file)] = _digest(source)
        for level, parts in _imports(source):
            starts = file.parents[level - 1 : level] if level else [root] if parts[0] == top else roots
            pending += next(filter(None, (list(_on_the_way(start, parts)) for start in starts)), [])
    return found


class Imported:
    """Tells of each of the project's modules once, when this process has imported it."""

    def __init__(self, functions: list[Callable[..., Any]]) -> None:
        places = filter(None, map(_place_of, functions))
        self._packages = {root / file.relative_to(root).parts[0] for file, root in places}
        self._seen: set[str] = set()

    def new_files(self) -> list[str]:
        """Of all the modules that are new since the last time, the project's or not."""
        names = sys.modules.keys() - self._seen
        self._seen |= names
        files = (inspect.getattr_static(sys.modules.get(name), "__file__", None) for name in names)
        return [file for file in files if isinstance(file, str)]

    def digests(self, files: list[str]) -> dict[str, str]:
        """Of those that are the project's."""
        packages, roots = tuple(map(str, self._packages)), tuple(f"{root}/" for root in project_roots())
        own = (f for f in files if f.startswith(packages) or (f in _as_imported and f.startswith(roots)))
        return {file: _digest(source) for file in own if (source := _source(file)) is not None}


def _place_of(fn: Callable[..., Any]) -> Place | None:
    return _place_in(getattr(inspect.unwrap(fn), "__globals__", {}))


def _place_in(names: Mapping[str, Any]) -> Place | None:
    if not isinstance(names.get("__file__"), str):
        return None
    file = Path(names["__file__"]).absolute()
    package = [part for part in (names.get("__package__") or "").split(".") if part]
    depth = len([part for part in package if not part.startswith("_perago_")])
    return file, file.parents[min(depth, len(file.parents) - 1)]


def _on_the_way(folder: Path, parts: tuple[str, ...]) -> Iterator[Path]:
    """The files that importing a dotted name runs. Its last parts may be names inside a module."""
    for part in parts:
        if part == "*":
            for name in _exported(_source(str(folder / "__init__.py")) or b""):
                yield from _on_the_way(folder, (name,))
        folder /= part
        if os.path.isfile(package := folder / "__init__.py"):
            yield package
        elif os.path.isfile(module := folder.with_name(f"{part}.py")):
            yield module
            return


@functools.lru_cache(maxsize=4096)
def _imports(source: bytes) -> list[tuple[int, tuple[str, ...]]]:
    """Each as its number of leading dots, and its dotted name."""
    found = []
    for node in _nodes(source):
        match node:
            case ast.Import(names):
                found += [(0, tuple(alias.name.split("."))) for alias in names]
            case ast.ImportFrom(module, names, level):
                found += [(level, (*(module.split(".") if module else ()), alias.name)) for alias in names]
            case ast.Call(ast.Name(called) | ast.Attribute(attr=called), [ast.Constant(str(name)), *_]):
                if called in ("import_module", "__import__") and (rest := name.lstrip(".")):
                    found.append((len(name) - len(rest), tuple(rest.split("."))))
    return [each for each in found if all(part.isidentifier() or part == "*" for part in each[1])]


def _exported(source: bytes) -> Iterator[str]:
    """The names in a package's `__all__`, which `import *` imports if they are modules."""
    for node in _nodes(source):
        match node:
            case ast.Assign([ast.Name("__all__")], value) | ast.AugAssign(ast.Name("__all__"), _, value):
                names = (each.value for each in ast.walk(value) if isinstance(each, ast.Constant))
                yield from (name for name in names if isinstance(name, str) and name.isidentifier())


def _nodes(source: bytes) -> list[ast.AST]:
    with suppress(SyntaxError, ValueError, RecursionError), warnings.catch_warnings(action="ignore"):
        return list(ast.walk(ast.parse(source)))
    return []


def _source(file: str) -> bytes | None:
    with suppress(OSError):
        return _as_imported[file] if file in _as_imported else Path(file).read_bytes()
    return None


def _digest(source: bytes) -> str:
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()  # git may check out either.


def _is_installed(folder: Path) -> bool:
    return bool({"site-packages", "dist-packages"} & set(folder.parts)) or any(
        folder.is_relative_to(place) for place in (str(_OURS), sysconfig.get_path("stdlib"))
    )
