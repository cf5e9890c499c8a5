"""A result streamed to Zarr, which the same request can resume.

Each chunk has one writer and is written whole, its `status` last. A chunk is finished exactly when its status exists.
"""

import errno
import hashlib
import json
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from jaxepi.engine.grid import Chunks, Region, extent
from jaxepi.engine.job import Job
from jaxepi.engine.variables import Arrays
from jaxepi.errors import InputError
from jaxepi.results.locations import Location
from jaxepi.results.locks import LEASE_FILE, busy, sole_writer

_ROOT = "zarr.json"
_IDENTITY = {
    "format_version": "another format version",
    "model_fingerprint": "a different or changed model",
    "request_fingerprint": "a different request",
}


@dataclass
class Store:
    location: Location
    chunks: Chunks
    names: tuple[str, ...]
    external: bool = True

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        if not self.location.exists():
            raise InputError(f"A worker cannot see {self.location}. With Dask, use a shared folder or a URL.")
        # Without the setting, Zarr reads each chunk through to see whether it could be left out.
        arrays = {name: zarr.open_array(self.location.text, path=name, mode="r+") for name in self.names}
        return {name: array.with_config({"write_empty_chunks": True}) for name, array in arrays.items()}

    def write(self, region: Region, arrays: Arrays) -> None:
        for name in sorted(self.names, key=lambda name: name == "status"):
            self._arrays[name][region] = arrays[name].reshape(extent(region) + arrays[name].shape[1:])

    def unfinished(self) -> list[int]:
        folder = f"{self.location}/status"
        present = {key.rpartition("/status/")[2] for key in self.location.fs.find(folder)}
        keys = ("/".join(map(str, ("c", *self.chunks.position(index)))) for index in range(len(self.chunks)))
        return [index for index, key in enumerate(keys) if key not in present]


def request_fingerprint(job: Job) -> str:
    request = (job.attrs["request"], job.attrs["parameters"], job.attrs["precision"])
    digest = hashlib.sha256(repr(request).encode())
    for name, (_, values, _) in job.grid.coords.items():
        digest.update(name.encode() + (repr(values.tolist()).encode() if values.dtype == object else values.tobytes()))
    return digest.hexdigest()[:32]


@contextmanager
def opened(job: Job, location: Location, chunks: Chunks, overwrite: bool) -> Iterator[Store]:
    """The job's store, new or to be resumed, with this process as its only writer."""
    identity = {**job.attrs, "request_fingerprint": request_fingerprint(job)}
    fs, root = location.fs, f"{location}/{_ROOT}"
    contents = {Path(key).name for key in fs.ls(location.text, detail=False)} if location.exists() else set()
    if contents - {LEASE_FILE} and not (fs.exists(root) or (overwrite and ".zgroup" in contents)):
        raise InputError(f"{location} already exists and is no result of jaxepi. Remove it or choose another name.")
    fresh = location.is_local and not contents
    if fresh:
        with _skeleton(job, location, chunks, identity) as folder:
            try:
                folder.replace(location.text)
            except OSError as error:
                raise busy(location) if error.errno in (errno.ENOTEMPTY, errno.EEXIST) else error from None
    with sole_writer(location):
        if overwrite and not fresh:
            _empty(location)
        if fs.exists(root):
            chunks = _resumable(json.loads(fs.cat_file(root)), identity, location)
        if not fs.exists(f"{location}/status/{_ROOT}"):
            with _skeleton(job, location, chunks, identity) as folder:
                _upload(folder, location)
        # A store that an earlier release began goes on without the variables that are newer.
        names = tuple(name for name in job.analysis.variables if fs.exists(f"{location}/{name}/{_ROOT}"))
        yield Store(location, chunks, names)


def _resumable(root: dict[str, Any], identity: dict[str, Any], location: Location) -> Chunks:
    stored = root.get("attributes", {})
    if "request_fingerprint" not in stored:
        raise location.taken()
    for key, cause in _IDENTITY.items():
        if stored.get(key) != identity[key]:
            raise InputError(f"{location} already exists and holds {cause}. Choose another name, or --overwrite it.")
    status = root["consolidated_metadata"]["metadata"]["status"]
    return Chunks(tuple(status["shape"]), tuple(status["chunk_grid"]["configuration"]["chunk_shape"]))


def _empty(location: Location) -> None:
    """Status goes first and the root last, so that a half-emptied store is still one, with nothing finished."""
    entries = [key for key in location.fs.ls(location.text, detail=False) if Path(key).name != LEASE_FILE]
    for key in sorted(entries, key=lambda key: {"status": 0, _ROOT: 2}.get(Path(key).name, 1)):
        location.fs.rm(key, recursive=True)


def _upload(folder: Path, location: Location) -> None:
    """The root goes first, to claim the store, and the status array last, to say that the layout is whole."""
    keys = [file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()]
    for key in sorted(keys, key=lambda key: {_ROOT: 0, f"status/{_ROOT}": 2}.get(key, 1)):
        if location.is_local:
            (target := Path(location.text, key)).parent.mkdir(parents=True, exist_ok=True)
            (folder / key).replace(target)
        else:
            location.fs.put_file(str(folder / key), f"{location}/{key}")


@contextmanager
def _skeleton(job: Job, location: Location, chunks: Chunks, attrs: dict[str, Any]) -> Iterator[Path]:
    """A local store with the job's metadata and coordinates, and every cell pending."""
    folder = location.scratch()
    variables = job.analysis.variables
    blanks = {
        name: np.broadcast_to(np.array(v.blank, v.dtype), job.grid.shape + job.analysis.shape(name))
        for name, v in variables.items()
    }
    template = job.dataset(blanks)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            auxiliary = [str(name) for name in template.coords if name not in template.dims]
            linked = {"coordinates": " ".join(auxiliary)} if auxiliary else {}
            group = zarr.create_group(folder, zarr_format=3, attributes={**attrs, **linked})
            for name, array in template.variables.items():
                is_data = name in variables
                stored = group.create_array(
                    str(name),
                    shape=array.shape,
                    chunks=chunks.block + array.shape[len(chunks.block) :] if is_data else (min(array.size, 1 << 20),),
                    dtype=str if array.dtype.kind in "OUT" else array.dtype,
                    fill_value=variables[str(name)].blank if is_data else None,
                    # Floats hardly compress, and trying takes longer than computing them.
                    compressors=None if array.dtype == "float64" else BloscCodec(cname="lz4", shuffle="noshuffle"),
                    dimension_names=[str(dim) for dim in array.dims],
                    attributes={key: np.asarray(value).tolist() for key, value in array.attrs.items()},
                )
                if not is_data:
                    stored[:] = array.values
            zarr.consolidate_metadata(folder)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
