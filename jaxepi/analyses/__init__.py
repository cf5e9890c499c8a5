"""One file per verb: its options, its variables, and its calls to solvers. No verb imports another."""

import importlib
from typing import Any


def analysis_class(verb: str) -> Any:
    """Imported on demand, so that no verb waits for another's libraries."""
    return getattr(importlib.import_module(f"jaxepi.analyses.{verb}"), f"{verb.capitalize()}Analysis")
