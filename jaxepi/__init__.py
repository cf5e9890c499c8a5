"""Stability, paths, bifurcations and optimal lockdowns of epidemic-economic models, for millions of calibrations."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxepi.errors import InputError
from jaxepi.model import Equilibrium, Model, Objective, Parameter, Quantity
from jaxepi.models import get_model
from jaxepi.verbs import bifurcations, cycles, simulate, stability, tune, welfare
from jaxepi.version import __version__

if TYPE_CHECKING:
    from jaxepi.analyses.objectives.function import welfare_function
    from jaxepi.engine.csv_format import table, words
    from jaxepi.engine.files import open_result as open
    from jaxepi.figures import plot
    from jaxepi.replay import dry_run, run
    from jaxepi.summaries import summary

# These import JAX, xarray or Matplotlib, so they load on first use.
_LAZY = {
    "dry_run": ("replay", "dry_run"),
    "open": ("engine.files", "open_result"),
    "plot": ("figures", "plot"),
    "run": ("replay", "run"),
    "summary": ("summaries", "summary"),
    "table": ("engine.csv_format", "table"),
    "welfare_function": ("analyses.objectives.function", "welfare_function"),
    "words": ("engine.csv_format", "words"),
}

__all__ = [
    "Equilibrium",
    "InputError",
    "Model",
    "Objective",
    "Parameter",
    "Quantity",
    "__version__",
    "bifurcations",
    "cycles",
    "dry_run",
    "get_model",
    "open",
    "plot",
    "run",
    "simulate",
    "stability",
    "summary",
    "table",
    "tune",
    "welfare",
    "welfare_function",
    "words",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jaxepi' has no attribute {name!r}")
    module, attribute = _LAZY[name]
    return getattr(importlib.import_module(f"jaxepi.{module}"), attribute)


def __dir__() -> list[str]:
    return list(__all__)
