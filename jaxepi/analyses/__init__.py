"""One file per verb: its options, its variables, and its calls to solvers. No verb imports another."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxepi.analyses.base import ModelAnalysis
    from jaxepi.analyses.builder import Setup


def build_analysis(verb: str, setup: "Setup", **given: object) -> "ModelAnalysis":
    """From parsed options. Its module is imported on demand, so that no verb waits for another's libraries."""
    module, name = importlib.import_module(f"jaxepi.analyses.{verb}"), verb.capitalize()
    options = getattr(module, f"{name}Options")(**{**setup.defaults[verb], **given})
    return getattr(module, f"{name}Analysis")(setup, options)
