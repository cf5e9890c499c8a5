"""What a result records of its request, which its attributes hold as JSON."""

import json

import xarray as xr

from jaxepi.inputs.text import Document


def recorded_request(result: xr.Dataset) -> Document:
    return dict(json.loads(result.attrs["request"]))


def recorded_options(result: xr.Dataset) -> Document:
    """The verb's own, with their defaults filled in."""
    return dict(recorded_request(result)["options"])


def recorded_parameters(result: xr.Dataset) -> Document:
    """Those that are the same in every cell."""
    return dict(json.loads(result.attrs["parameters"]))
