"""Stability, paths, bifurcations and optimal lockdowns of epidemic-economic models, for millions of calibrations."""

import importlib
from typing import TYPE_CHECKING

from jaxepi.errors import InputError
from jaxepi.modelling.model import Equilibrium, Model, Objective, Parameter, Quantity
from jaxepi.models import get_model
from jaxepi.verbs import bifurcations, cycles, dry_run, fit, run, simulate, stability, tune, welfare
from jaxepi.version import __version__

if TYPE_CHECKING:
    from jaxepi.figures import plot
    from jaxepi.functions import path_function, welfare_function
    from jaxepi.modelling.conditions import solve
    from jaxepi.results.files import open_result as open
    from jaxepi.results.summaries import summary
    from jaxepi.results.words import table, words

# These import JAX, xarray or Matplotlib, so they load on first use.
_LAZY = {
    "open": ("results.files", "open_result"),
    "path_function": ("functions", "path_function"),
    "plot": ("figures", "plot"),
    "solve": ("modelling.conditions", "solve"),
    "summary": ("results.summaries", "summary"),
    "table": ("results.words", "table"),
    "welfare_function": ("functions", "welfare_function"),
    "words": ("results.words", "words"),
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
    "fit",
    "get_model",
    "open",
    "path_function",
    "plot",
    "run",
    "simulate",
    "solve",
    "stability",
    "summary",
    "table",
    "tune",
    "welfare",
    "welfare_function",
    "words",
]


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'jaxepi' has no attribute {name!r}")
    module, attribute = _LAZY[name]
    return getattr(importlib.import_module(f"jaxepi.{module}"), attribute)


def __dir__() -> list[str]:
    return list(__all__)
