"""Saving a finished result as NetCDF or CSV, and opening a result in any format. Opening never runs code."""

import io
import os

import numpy as np
import xarray as xr

from jaxepi.errors import InputError
from jaxepi.results import csv_format, netcdf_format
from jaxepi.results.locations import Location
from jaxepi.version import FORMAT_VERSION

SUFFIXES = (".nc", ".zarr", ".csv")
_DATES = xr.coders.CFDatetimeCoder(time_unit="s")
"""Nanoseconds would not reach back to the plague of 1665."""


def sidecar(location: Location) -> Location:
    return Location(location.text + ".json")


def check_destination(location: Location, overwrite: bool) -> None:
    location.check_writable(SUFFIXES, overwrite)
    if location.suffix == ".csv" and not overwrite and sidecar(location).exists():
        raise sidecar(location).taken()


def save_result(dataset: xr.Dataset, location: Location, overwrite: bool) -> None:
    if location.suffix == ".csv":
        with location.writing(overwrite) as file, sidecar(location).writing(overwrite) as description:
            csv_format.write(dataset, file, description)
    else:
        with location.writing(overwrite) as file:
            netcdf_format.write(dataset, file)


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result from a path or URL. A Zarr store opens lazily; NetCDF and CSV are loaded."""
    location = Location.of(path)
    if location.suffix not in SUFFIXES:
        raise InputError(f"{location} is no result: its name must end in {', '.join(SUFFIXES)}.")
    if not location.exists():
        raise InputError(f"{location} does not exist.")
    if location.suffix == ".csv" and not sidecar(location).exists():
        raise InputError(f"{sidecar(location)}, which describes {location}, is missing. Read the table with pandas.")
    try:
        dataset = _read(location)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"Cannot read {location} as a result: {error}.") from error
    version = dataset.attrs.get("format_version")
    if version is None or "status" not in dataset:
        raise InputError(f"{location} is not a result of jaxepi.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{location} has format version {version}. Upgrade jaxepi, which reads up to {FORMAT_VERSION}."
        )
    dataset.attrs["format_version"] = int(version)
    for array in dataset.data_vars.values():
        if "flag_values" in array.attrs:
            array.attrs["flag_values"] = np.asarray(array.attrs["flag_values"], "int8")
    # Each format has its own type of text.
    texts = {name: coord for name, coord in dataset.coords.items() if coord.dtype.kind in "UT"}
    return dataset.assign_coords({name: (c.dims, c.values.astype(object), c.attrs) for name, c in texts.items()})


def _read(location: Location) -> xr.Dataset:
    if location.suffix == ".zarr":
        from zarr.storage import LocalStore

        # Zarr would take a folder with "::" in its name for a chain of URLs.
        store = LocalStore(location.text, read_only=True) if location.is_local else location.text
        return xr.open_dataset(store, engine="zarr", cache=False, decode_times=_DATES)  # type: ignore[arg-type]
    if location.suffix == ".nc":
        source = location.text if location.is_local else io.BytesIO(location.fs.cat_file(location.text))
        return xr.load_dataset(source, engine="h5netcdf", decode_times=_DATES)
    with location.fs.open(location.text) as stream:
        return csv_format.read(stream, location.fs.cat_file(sidecar(location).text))
