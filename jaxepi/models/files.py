"""Running a user's model file. The modules beside it are read afresh each time, as the file itself is."""

import importlib
import runpy
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from jaxepi.errors import InputError, unknown
from jaxepi.modelling.model import Model

_loading = threading.RLock()
_CLOCK_SLACK = 1.0
"""Seconds. The start of a process is known no better."""


def load_model(path: Path, name: str) -> Model:
    if not path.is_file():
        raise InputError(f"The model file {path} does not exist.")
    try:
        with _loading, _own_imports(path.resolve().parent):
            defined = runpy.run_path(str(path), run_name="jaxepi_user_model")
    except Exception as error:
        raise InputError(f"The model file {path} failed to load: {type(error).__name__}: {error}") from error
    models = {key: value for key, value in defined.items() if isinstance(value, Model)}
    if name not in models:
        raise unknown("jaxepi.Model", name, models, f"in {path}")
    return models[name]


class _FromSource(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """Cached bytecode passes for current after an edit of equal length within the same second."""
        return self.source_to_code(self.get_data(self.path), self.path)


class _OwnModules:
    """Finds the modules in the model's folder, and in any folder that the model file adds to the path."""

    def __init__(self, folder: Path) -> None:
        self.installed = set(sys.path) - {str(folder)}
        self.found: set[str] = set()

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if path is not None and name.partition(".")[0] not in self.found:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or (path is None and not self._is_own(spec)):
            return None
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _FromSource(name, spec.loader.path)
        self.found.add(name)
        if isinstance(spec.loader, ExtensionFileLoader):
            # Compiled code cannot be loaded twice, so its package stays.
            self.found.discard(name.partition(".")[0])
        return spec

    def _is_own(self, spec: ModuleSpec) -> bool:
        is_source = spec.origin is None or isinstance(spec.loader, SourceFileLoader)
        home = Path(next(iter(spec.submodule_search_locations or ()), spec.origin) or "").parent
        return is_source and not _is_reserved(spec.name) and str(home) not in self.installed


@contextmanager
def _own_imports(folder: Path) -> Iterator[None]:
    importlib.invalidate_caches()
    finder, search_path = _OwnModules(folder), list(sys.path)
    outdated = {name for name in (file.stem for file in folder.iterdir()) if _is_outdated(name, folder)}
    hidden = _forget(outdated)
    sys.path.insert(0, str(folder))
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        sys.path[:] = search_path
        _forget(finder.found)
        sys.modules.update(hidden)


def _forget(packages: set[str]) -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in packages}


def _is_reserved(name: str) -> bool:
    return name in sys.stdlib_module_names or name in ("jaxepi", "__main__")


def _is_outdated(name: str, folder: Path) -> bool:
    """Whether the host program has imported another file of this name, or this one before a possible edit."""
    file = getattr(sys.modules.get(name), "__file__", None)
    if not file or _is_reserved(name) or "site-packages" in file:
        return False
    import psutil

    own = [*folder.glob(f"{name}.py"), *folder.glob(f"{name}/**/*.py")]
    started = psutil.Process().create_time() - _CLOCK_SLACK
    return bool(own) and (Path(file).resolve() not in own or any(each.stat().st_mtime > started for each in own))
