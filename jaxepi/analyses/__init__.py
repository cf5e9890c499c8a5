"""One module or package per verb: its outputs, and the kernels that compute them. No analysis names a model."""

import importlib
from typing import Any


def analysis_class(verb: str) -> Any:
    """Imported on demand, so that no verb waits for another's libraries."""
    return getattr(importlib.import_module(f"jaxepi.analyses.{verb}"), f"{verb.capitalize()}Analysis")
