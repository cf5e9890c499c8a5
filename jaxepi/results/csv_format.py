"""Results as CSV: a plain table with categories in words, and beside it a JSON file with what a table cannot hold."""

import csv
import json
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.engine.grid import Chunks
from jaxepi.inputs.text import Document
from jaxepi.results.words import in_table, table, table_dims

_ROWS_AT_ONCE = 1 << 17
"""Written in one piece, so that no large table is held whole."""
_FORMULA_MARKS = ("=", "+", "-", "@")
"""A spreadsheet takes text that begins so for a formula."""
_OWN_TEXTS = ("equilibrium",)
"""Coordinates whose labels are Python names. Those of any other may be a user's text."""
_SAME_COORDINATE = 1e-12
"""Relative. A spreadsheet that saves the file again keeps 15 digits."""


def _as_text(name: str) -> str:
    """Spreadsheets run a cell that begins like a formula, unless an apostrophe comes first."""
    return "'" + name if name.lstrip().startswith(_FORMULA_MARKS) or name.startswith(("\t", "\r")) else name


def write(dataset: xr.Dataset, file: Path, sidecar: Path) -> None:
    dims = table_dims(dataset)
    texts = {name: x for name, x in dataset.coords.items() if x.dtype.kind in "OUT" and name not in _OWN_TEXTS}
    shown = dataset.assign_coords(
        {name: (x.dims, np.vectorize(_as_text, [object])(x.values)) for name, x in texts.items()}
    )
    chunks = Chunks.of(tuple(dataset.sizes[dim] for dim in dims), _ROWS_AT_ONCE)
    # Without a byte-order mark, Excel takes UTF-8 for the local code page.
    plain = all(str(x).isascii() for x in chain(dataset.variables, *(each.values.flat for each in texts.values())))
    quoting = csv.QUOTE_NONNUMERIC if texts else csv.QUOTE_MINIMAL
    with file.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as stream:
        for index in range(len(chunks)):
            part = table(shown.isel(dict(zip(dims, chunks.region(index), strict=True))))
            header = index == 0 and [*map(_as_text, part.columns)]
            part.to_csv(stream, header=header, index=False, quoting=quoting, lineterminator="\n")

    def outline(array: xr.DataArray, whole: bool) -> Document:
        attrs = {key: np.asarray(value).tolist() for key, value in array.attrs.items()}
        entry: Document = {"dims": array.dims, "dtype": array.dtype.str, "attrs": attrs}
        if whole:
            entry["data"] = (array.values.astype(str) if array.dtype.kind == "M" else array.values).tolist()
        return entry

    description = {
        "attrs": dataset.attrs,
        "rows": {dim: dataset.sizes[dim] for dim in dims},
        "coords": {name: outline(array, True) for name, array in dataset.coords.items()},
        "variables": {name: outline(array, not in_table(array)) for name, array in dataset.data_vars.items()},
    }
    sidecar.write_text(json.dumps(description), encoding="utf-8")


def read(stream: IO[bytes], sidecar: bytes) -> xr.Dataset:
    description = json.loads(sidecar)
    rows = description["rows"]
    # As text, because pandas' own parser may be off in the last digit.
    frame = pd.read_csv(stream, dtype=object, keep_default_na=False, skip_blank_lines=False)
    if len(frame) != np.prod(list(rows.values())):
        raise ValueError("rows were added or removed since it was written")

    def restore(name: str, entry: Document) -> xr.Variable:
        if "data" in entry:
            return xr.Variable(entry["dims"], np.array(entry["data"], entry["dtype"]), entry["attrs"])
        column = frame[name].replace("", "nan").to_numpy()
        if entry["dtype"] == "|b1":
            column = np.isin(column, ("True", "TRUE"))
        if "flag_meanings" in entry["attrs"]:
            column = pd.Index(entry["attrs"]["flag_meanings"].split()).get_indexer(column)
            if (column < 0).any():
                raise ValueError(f"the column {name!r} holds an unknown word")
        whole = xr.Variable(list(rows), column.astype(entry["dtype"]).reshape(list(rows.values())), entry["attrs"])
        return whole.isel({dim: 0 for dim in rows if dim not in entry["dims"]}).transpose(*entry["dims"])

    coords = {name: restore(name, entry) for name, entry in description["coords"].items()}
    for name, coord in coords.items():
        if coord.dtype.kind in "fi" and name in frame:
            expected = coord.set_dims(rows).transpose(*rows).values.reshape(-1)
            written = frame[name].replace("", "nan").to_numpy().astype(float)
            if not np.allclose(written, expected, rtol=_SAME_COORDINATE, atol=0, equal_nan=True):
                raise ValueError("its rows were reordered or edited since it was written")
    variables = {name: restore(name, entry) for name, entry in description["variables"].items()}
    return xr.Dataset(variables, coords, description["attrs"])
