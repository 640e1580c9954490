"""Import authors' files so that each sees its own siblings, and none hides an installed module.

A file is imported under its ordinary name wherever that name leads to it, so that pickling works and a
sibling that imports it gets the same module. Its folder goes to the end of `sys.path`: a task in
`json.py` must not replace the standard library's.
"""

from __future__ import annotations

import hashlib
import importlib
import importlib.util
import inspect
import os
import pkgutil
import sys
import threading
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

# Like `sys.path` and `sys.modules`, which they describe, these belong to the process.
_lock = threading.RLock()
_roots: list[Path] = []
"""The folders made importable, the preferred one first."""
_set_aside: dict[Path, dict[str, ModuleType]] = {}
"""By root, its modules whose names another root is using."""


def import_file(file: Path) -> ModuleType:
    """Import a Python file, as a member of its package if it has one."""
    file = file.parent.resolve() / file.name
    top = file.parent if file.name == "__init__.py" else file
    parts = [top.name.removesuffix(".py")]
    while (top.parent / "__init__.py").is_file() and top.parent.name.isidentifier():
        top = top.parent
        parts.insert(0, top.name)
    with _lock:
        prefer(Path.cwd())
        prefer(top.parent)
        is_nameable = not any("." in part for part in parts)
        if is_nameable and _leads_to(parts[0], top):
            return importlib.import_module(".".join(parts))
        package = _private_package(top.parent)
        if is_nameable and len(parts) > 1:
            return importlib.import_module(".".join([package, *parts]))
        return _execute(f"{package}.{parts[-1].replace('.', '_')}", file)


def prefer(root: Path) -> None:
    """Make `root` importable. Where two authors' folders offer one name, such as `utils`, it wins."""
    with _lock:
        importlib.invalidate_caches()
        if _roots[:1] == [root] and str(root) in sys.path:
            return
        offered = _offered_by(root)
        if str(root) not in sys.path:
            sys.path.append(str(root))
        for other in _roots:
            if other != root and (contested := offered & _offered_by(other)):
                _step_back(other, contested)
        sys.modules.update(_set_aside.pop(root, {}))
        _roots[:] = [root, *(other for other in _roots if other != root and other.is_dir())]


def project_roots() -> list[Path]:
    """The folders that authors' files were imported from."""
    return list(_roots)


def prefer_siblings_of(fn: Callable[..., Any]) -> None:
    """Before `fn` runs, let the imports in its body find what the imports above it found."""
    names = getattr(inspect.unwrap(fn), "__globals__", {})
    if file := names.get("__file__"):
        root = Path(file).parent
        while (root / "__init__.py").is_file() and root.name.isidentifier():
            root = root.parent
        if root in _roots[1:]:
            prefer(root)


def _offered_by(root: Path) -> set[str]:
    return {module.name for module in pkgutil.iter_modules([str(root)])} - {"__main__", "conftest", "tests"}


def _step_back(root: Path, contested: set[str]) -> None:
    """Move `root` to the end of the path, and take its modules of these names out of use."""
    entries = [entry for entry in sys.path if Path(entry).absolute() == root]
    sys.path[:] = [entry for entry in sys.path if entry not in entries] + entries
    for top in contested:
        if top in sys.modules and (_leads_to(top, root / top) or _leads_to(top, root / f"{top}.py")):
            for name in [name for name in sys.modules if name.partition(".")[0] == top]:
                _set_aside.setdefault(root, {})[name] = sys.modules.pop(name)


def _leads_to(name: str, location: Path) -> bool:
    """Whether `import name` gives the file or package at `location`."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return False
    file = location / "__init__.py" if location.is_dir() else location
    return bool(spec and spec.origin and Path(spec.origin).resolve() == file.resolve())


def _private_package(root: Path) -> str:
    """A package over `root`, for files whose own names are taken. It is the same in every process."""
    name = f"_perago_{hashlib.sha256(os.fsencode(root)).hexdigest()[:12]}"
    if name not in sys.modules:
        spec = ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = [str(root)]
        sys.modules[name] = importlib.util.module_from_spec(spec)
    return name


def _execute(name: str, file: Path) -> ModuleType:
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, file)
        if spec is None or spec.loader is None:
            raise ImportError(f"{file} is not a Python file")
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
