"""A result as xarray's `sel`, `isel` and `where` leave it, made fit to be counted and drawn."""

import numpy as np
import xarray as xr

from jaxepi.errors import InputError
from jaxepi.results.attributes import recorded_request
from jaxepi.results.words import is_category

_ATTRIBUTES = ("analysis", "model", "request", "parameters", "states", "time_domain", "device", "precision")
"""Those that every result has."""
_FLAGS = ("exists", "oscillatory", "at_bound", "curve_allowed", "map_oscillatory")
"""The boolean variables, which masking turns into floats."""


def tidied(result: object, function: str) -> xr.Dataset:
    """Masked cells become `pending`, and categories and flags get their types back. `function` is named in errors."""
    if isinstance(result, xr.DataArray):
        raise InputError(
            f"{function} takes a whole result, with its status and attributes, and {result.name!r} is one variable. "
            "Select from the result itself, as in result.sel(...)."
        )
    if not isinstance(result, xr.Dataset) or "status" not in result:
        raise InputError(f"{function} takes a result of jaxepi, with its variable status.")
    if not all(name in result.attrs for name in _ATTRIBUTES) or not is_category(result["status"]):
        raise InputError(
            f"{function} takes a result of jaxepi, and this dataset has lost its attributes or never had them."
        )
    request = recorded_request(result)
    grid = {*request["vary"], "point", (request["options"].get("data") or {}).get("regions")}
    own = {dim for name in request["vary"] if name in result.coords for dim in result[name].dims}
    # Cells that were picked one by one are points.
    if len(picked := own - grid) == 1 and "point" not in result.dims:
        result = result.drop_vars(["point", *picked], errors="ignore").rename_dims({picked.pop(): "point"})
        result = result.assign_coords(point=np.arange(result.sizes["point"]))
    # A condition on time or on equilibria gives those dimensions to every variable.
    if extra := [dim for dim in result["status"].dims if dim not in grid]:
        raise InputError(
            f"{function} needs one status for each cell, and a selection has spread it along {extra[0]!r}. "
            f"Cut that dimension with sel, or reduce the condition with .any({extra[0]!r})."
        )
    if result["status"].dtype.kind != "f":
        return result
    codes = {
        name: x.fillna(0).astype("int8").assign_attrs(x.attrs) for name, x in result.data_vars.items() if is_category(x)
    }
    flags = {name: (result[name] == 1).assign_attrs(result[name].attrs) for name in _FLAGS if name in result}
    return result.assign(codes | flags).assign_attrs(masked=int(result["status"].isnull().sum()))
