"""The published models, and the loading of users' own."""

import importlib
import os
from pathlib import Path

from jaxepi.errors import InputError, unknown
from jaxepi.modelling.model import Model
from jaxepi.models.files import load_model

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
        return load_model(*located)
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
