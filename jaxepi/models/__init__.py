"""The published models, and the loading of users' own."""

import hashlib
import importlib.util
import os
import re
from collections.abc import Hashable
from functools import cache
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


def published_fingerprint(model: Model) -> str | None:
    """For a model that is one of the published ones, unchanged: a fingerprint that no version of JAX alters."""
    from jaxepi.modelling.snapshot import snapshot

    if getattr(model.equations, "__module__", None) != f"{__name__}.{_MODULES.get(model.name)}":
        return None
    state, fingerprint = _as_published(model.name)
    return fingerprint if state is not None and snapshot(model) == state else None


@cache
def _as_published(name: str) -> tuple[Hashable, str]:
    """Its module is run again, since a program may have changed the one that it imported."""
    from jaxepi.modelling.snapshot import snapshot

    spec = importlib.util.find_spec(f"jaxepi.models.{_MODULES[name]}")
    assert spec and spec.loader and spec.origin
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    source = Path(spec.origin).read_bytes().replace(b"\r\n", b"\n")
    # Stores of the first release hold the digest of a source that imported from there.
    source = source.replace(b"from jaxepi.modelling.model ", b"from jaxepi.model ")
    # Nor did that source name its unit of time, which changes no number.
    source = re.sub(rb" +time_unit=.*\n", b"", source)
    return snapshot(getattr(module, name).replace()), hashlib.sha256(name.encode() + source).hexdigest()[:32]


def split_location(text: str) -> tuple[Path, str] | None:
    """The file and the name in `file.py:name`, or None for the name of a built-in model."""
    if text.endswith(".py"):
        return Path(text).expanduser(), "model"
    file, _, name = text.rpartition(":")
    return (Path(file).expanduser(), name.strip()) if file.endswith(".py") else None
