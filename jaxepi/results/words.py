"""A result in words, and as a table."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

LIMIT, SHADOW_PRICE, NOT_MET = "limit_", "shadow_price_", "_not_met"
"""Parts of the names that a limit adds: its parameter, its price, and the reason of a cell that breaks it."""
OBSERVED, FITTED, SINCE = "observed_", "fitted_", "previous_time"
"""In the result of a fit: a column of its data, what the model expects of that, and the time of the row before."""
CURVE = "curve_"
"""Before a variable that is only there to be drawn."""
DIAGRAM = "diagram_"
"""Dimensions with this prefix hold curves to draw. They would multiply the rows, so they go in the JSON file."""


def words(array: xr.DataArray) -> xr.DataArray:
    """A category such as `regime` or `status`, with words in place of its codes."""
    meanings = np.array(array.attrs["flag_meanings"].split(), object)
    return xr.DataArray(meanings[array.values], array.coords, array.dims, array.name)


def in_table(array: Any) -> bool:
    return not any(str(dim).startswith(DIAGRAM) for dim in array.dims)


def table_dims(dataset: xr.Dataset) -> list[str]:
    arrays = filter(
        in_table,
        [*dataset.data_vars.values(), *(x for name, x in dataset.coords.items() if str(name).startswith(OBSERVED))],
    )
    return list(
        dict.fromkeys(str(dim) for array in sorted(arrays, key=lambda array: -array.ndim) for dim in array.dims)
    )


def table(dataset: xr.Dataset) -> pd.DataFrame:
    """A result in long form: a row for each combination of its dimensions, with categories in words."""
    dims = table_dims(dataset)
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    columns = {}
    for name in dict.fromkeys([*dims, *dataset.coords, *dataset.data_vars]):
        if in_table(array := dataset[name]):
            array = words(array) if "flag_meanings" in array.attrs else array
            columns[str(name)] = array.variable.set_dims(sizes).transpose(*dims).values.reshape(-1)
    return pd.DataFrame(columns)
