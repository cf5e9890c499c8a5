"""A result in words, and as a table."""

from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.errors import InputError

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)
LIMIT = "limit_"
"""Before a limit's name: the parameter that is its level."""
SHADOW_PRICE = "shadow_price_"
"""Before a limit's name: its price."""
NOT_MET = "_not_met"
"""After that parameter's name: the reason of a cell that breaks the limit."""
OBSERVED = "observed_"
"""Before the name of a column of a fit's data: its values."""
FITTED = "fitted_"
"""Before such a name: what the model expects of it."""
SINCE = "previous_time"
"""The coordinate that says when a count's span begins."""
REPLICATE = "replicate"
"""The dimension for observations at one time."""
DATES = ("date", "calendar_date")
"""The coordinate of a fit's dates. It takes the second name if the model has the first."""
ACCOUNT = "data_account"
"""The attribute that says how a table of data was understood."""
MISFIT = "misfit"
"""The reason of a fit whose data scatter far more than they should."""
TOTAL_FALLS = "total_falls"
"""That of a fit to a running total that falls."""
CURVE = "curve_"
"""Before a variable that is only there to be drawn."""
DIAGRAM = "diagram_"
"""Dimensions with this prefix hold curves to draw. They would multiply the rows, so they go in the JSON file."""


_PHRASES = {
    "none": "no stable equilibrium",
    "none_or_marginal": "unstable or marginal",
    "spiral": "unstable spiral",
    "multiple": "several stable equilibria",
    "oscillating": "still oscillating",
    "transient": "still on its way",
    "blew_up": "blows up",
    "left_domain": "leaves the domain",
    "not_unique": "path not unique",
    "undefined": "not computed",
    "invalid": "outside the domain",
    "disease_free": "disease-free",
    "disease_free_high": "disease-free, high capital",
    "hopf": "Hopf",
    "neimark_sacker": "Neimark–Sacker",
    "bogdanov_takens": "Bogdanov–Takens",
    "bautin": "Bautin",
}
"""For the words that do not read well with spaces for their underscores."""


def in_words(word: str) -> str:
    """A category as summaries and legends both put it."""
    return _PHRASES.get(word, word.replace("_", " "))


def words(array: _Labelled) -> _Labelled:
    """A category such as `regime` or `status`, with words in place of its codes.

    Given a whole result, it does so for each category. Cells that `where` has masked stay NaN.
    """
    if isinstance(array, xr.Dataset):
        return array.assign({name: words(each) for name, each in array.data_vars.items() if is_category(each)})
    if not isinstance(array, xr.DataArray):
        raise InputError(f"words takes a variable of a result, such as result.regime; got {type(array).__name__}.")
    if not is_category(array):
        raise InputError(
            f"{array.name!r} is no category, or has lost its flag_meanings. Take its words before changing it."
        )
    meanings, codes = np.array([*array.attrs["flag_meanings"].split(), np.nan], object), array.values
    if codes.dtype.kind not in "iu" or codes.min(initial=0) < 0 or codes.max(initial=0) >= len(meanings) - 1:
        is_masked = pd.isna(codes)
        if not (np.isin(codes, range(len(meanings) - 1)) | is_masked).all():
            raise InputError(
                f"{array.name!r} holds values that are none of its codes. Take its words before changing it."
            )
        codes = np.where(is_masked, -1, codes).astype(int)
    return xr.DataArray(np.asarray(meanings[codes], object), array.coords, array.dims, array.name)


def is_category(array: xr.DataArray) -> bool:
    return "flag_meanings" in array.attrs and array.dtype.kind in "fiu"


def dates_of(result: xr.Dataset) -> xr.DataArray | None:
    """The dates of a fit's data, if they had some."""
    return next((result[name] for name in DATES if name in result.coords and result[name].dtype.kind == "M"), None)


def in_table(array: xr.DataArray) -> bool:
    return not any(str(dim).startswith(DIAGRAM) for dim in array.dims)


def table_dims(dataset: xr.Dataset) -> list[str]:
    observed = [array for name, array in dataset.coords.items() if str(name).startswith(OBSERVED)]
    arrays = sorted(filter(in_table, [*dataset.data_vars.values(), *observed]), key=lambda array: -array.ndim)
    return list(dict.fromkeys(str(dim) for array in arrays for dim in array.dims))


def table(dataset: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """A result or a variable as a pandas table, with a row for each combination of dimensions, and words for codes."""
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name="value" if dataset.name is None or dataset.name in dataset.coords else None)
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"table takes a result or one of its variables; got {type(dataset).__name__}.")
    dims = table_dims(dataset)
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    columns = {}
    for name in dict.fromkeys([*dims, *dataset.coords, *dataset.data_vars]):
        if set((array := dataset[name]).dims) <= set(dims):
            array = words(array) if is_category(array) else array
            columns[str(name)] = array.variable.set_dims(sizes).transpose(*dims).values.reshape(-1)
    return pd.DataFrame(columns)
