"""The published models, and the loading of users' own."""

import importlib
import os
import runpy
import sys
from pathlib import Path

from jaxepi.errors import InputError, unknown
from jaxepi.modelling.model import Model

_MODULES = {
    "predator_prey": "predator_prey",
    "altruism": "altruism",
    "altruism_growth": "altruism",
    "asymptomatic": "asymptomatic",
    "feedback": "feedback",
}
NAMES = tuple(_MODULES)


def get_model(model: Model | str) -> Model:
    """The model with this name, or the one that `file.py:name` defines. Loading a file runs it."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"A model is a name, 'file.py:name' or a jaxepi.Model; got {type(model).__name__}.")
    text = str(model).strip()
    if located := split_location(text):
        return _load(*located)
    name = text.casefold().replace("-", "_")
    if name not in _MODULES:
        raise unknown("model", text, NAMES)
    return getattr(importlib.import_module(f"jaxepi.models.{_MODULES[name]}"), name)


def split_location(text: str) -> tuple[Path, str] | None:
    """The file and the name in `file.py:name`, or None for the name of a built-in model."""
    if text.endswith(".py"):
        return Path(text).expanduser(), "model"
    file, _, name = text.rpartition(":")
    return (Path(file).expanduser(), name.strip()) if file.endswith(".py") else None


def _load(path: Path, name: str) -> Model:
    if not path.is_file():
        raise InputError(f"The model file {path} does not exist.")
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        defined = runpy.run_path(str(path), run_name="jaxepi_user_model")
    except Exception as error:
        raise InputError(f"The model file {path} failed to load: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    models = {key: value for key, value in defined.items() if isinstance(value, Model)}
    if name not in models:
        raise unknown("jaxepi.Model", name, models, f"in {path}")
    return models[name]
