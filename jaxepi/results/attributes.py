"""What a result records of its request, which its attributes hold as JSON."""

import json
from typing import Any

import xarray as xr


def recorded_request(result: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(result.attrs["request"]))


def recorded_options(result: xr.Dataset) -> dict[str, Any]:
    """The verb's own, with their defaults filled in."""
    return dict(recorded_request(result)["options"])


def recorded_parameters(result: xr.Dataset) -> dict[str, Any]:
    """Those that are the same in every cell."""
    return dict(json.loads(result.attrs["parameters"]))
