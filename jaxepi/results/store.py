"""A result streamed to Zarr, which the same request can resume.

Each chunk has one writer and is written whole, its `status` last. A chunk is finished exactly when its status exists.
"""

import errno
import hashlib
import json
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from numcodecs import Blosc
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec

from jaxepi.engine.grid import Chunks, Region, extent
from jaxepi.engine.job import Job
from jaxepi.engine.threads import on_all_cores
from jaxepi.engine.variables import Arrays, Variable
from jaxepi.errors import InputError
from jaxepi.inputs.text import Document
from jaxepi.results.locations import Location
from jaxepi.results.locks import Claim, busy, is_claim, sole_writer

_ROOT = "zarr.json"
"""The file of a Zarr group's or array's metadata."""
_IDENTITY = {
    "format_version": "another format version",
    "model_fingerprint": "a different or changed model",
    "request_fingerprint": "a different request, or other domains",
}
"""The attributes that must be equal for a store to resume, each with what it means if it is not."""
_COMPRESSOR = Blosc("lz4", shuffle=Blosc.NOSHUFFLE)
_BYTES_PER_THREAD = 4 << 20
"""A larger chunk is written on all cores."""
_COORDINATE_CHUNK = 1 << 20
"""Values of a coordinate in one file."""


def _is_compressed(dtype: DTypeLike) -> bool:
    """Floats hardly compress, and trying takes longer than computing them."""
    return bool(np.dtype(dtype) != "float64")


@dataclass
class Store:
    """Chunks are encoded here: Zarr's own writer copies each several times, on one thread for the whole process."""

    claim: Claim
    chunks: Chunks
    variables: dict[str, Variable]
    codes: dict[str, np.ndarray]
    """For each category whose words the store has in another order, its codes for ours."""
    external: bool = True

    def prepare(self) -> None:
        """Its layout was written when it was opened."""

    def write(self, region: Region, arrays: Arrays) -> None:
        if self.claim.location.is_local and not self.claim.location.exists():
            raise InputError(f"A worker cannot see {self.claim.location}. With Dask, use a shared folder or a URL.")
        others = [partial(self._write, name, region, arrays[name]) for name in self.variables if name != "status"]
        is_large = sum(arrays[name].nbytes for name in self.variables) > _BYTES_PER_THREAD
        if len(others) > 1 and (is_large or not self.claim.location.is_local):
            on_all_cores(others)
        else:
            for write in others:
                write()
        self._write("status", region, arrays["status"])

    def _write(self, name: str, region: Region, values: np.ndarray) -> None:
        variable, own = self.variables[name], values.shape[1:]
        values = self.codes[name][values] if name in self.codes else values
        dtype, values = np.dtype(variable.dtype).newbyteorder("<"), values.reshape(extent(region) + own)
        if extent(region) != self.chunks.block:
            # Zarr stores a chunk at the edge as large as any other.
            whole = np.full(self.chunks.block + own, variable.blank, dtype)
            whole[tuple(map(slice, extent(region)))] = values
            values = whole
        content = np.ascontiguousarray(values, dtype).reshape(-1)
        position = [part.start // size for part, size in zip(region, self.chunks.block, strict=True)]
        key = "/".join(map(str, (name, "c", *position, *(0,) * len(own))))
        self.claim.put(key, _COMPRESSOR.encode(content) if _is_compressed(dtype) else content.data)

    def unfinished(self) -> list[int]:
        location = self.claim.location
        present = {key.rpartition("/status/")[2] for key in location.fs.find(f"{location}/status")}
        keys = ("/".join(map(str, ("c", *self.chunks.position(index)))) for index in range(len(self.chunks)))
        return [index for index, key in enumerate(keys) if key not in present]


def request_fingerprint(job: Job) -> str:
    """Of the request, then of which cells lie in the model's domains. The first release stored only the former."""
    request = (job.attrs["request"], job.attrs["parameters"], job.attrs["precision"])
    digest = hashlib.sha256(repr(request).encode())
    for name, (_, values, _) in job.grid.coords.items():
        digest.update(name.encode() + (repr(values.tolist()).encode() if values.dtype == object else values.tobytes()))
    valid = hashlib.sha256(b"".join(axis.valid.tobytes() for axis in job.grid.axes))
    return f"{digest.hexdigest()[:32]}-{valid.hexdigest()[:8]}"


@contextmanager
def opened(job: Job, location: Location, chunks: Chunks, overwrite: bool) -> Iterator[Store]:
    """The job's store, new or to be resumed, with this process as its only writer."""
    identity = {**job.attrs, "request_fingerprint": request_fingerprint(job)}
    fs, root = location.fs, f"{location}/{_ROOT}"
    contents = {Path(key).name for key in fs.ls(location.text, detail=False)} if location.exists() else set()
    if not all(map(is_claim, contents)) and not (fs.exists(root) or (overwrite and ".zgroup" in contents)):
        raise InputError(f"{location} already exists and is no result of jaxepi. Remove it or choose another name.")
    fresh = location.is_local and not contents
    if fresh:
        with _skeleton(job, location, chunks, identity) as folder:
            try:
                folder.replace(location.text)
            except OSError as error:
                raise busy(location) if error.errno in (errno.ENOTEMPTY, errno.EEXIST) else error from None
    with sole_writer(location) as claim:
        if overwrite and not fresh:
            _empty(location)
        if fs.exists(root):
            chunks = _resumable(json.loads(fs.cat_file(root)), identity, location)
        if not fs.exists(f"{location}/status/{_ROOT}"):
            with _skeleton(job, location, chunks, identity) as folder:
                _upload(folder, location)
        # A store that an earlier release began goes on without the variables that are newer.
        variables = {name: x for name, x in job.analysis.variables.items() if fs.exists(f"{location}/{name}/{_ROOT}")}
        yield Store(claim, chunks, variables, _stored_codes(location, variables))


def _stored_codes(location: Location, variables: dict[str, Variable]) -> dict[str, np.ndarray]:
    """A word that is newer than the store is written as the first, such as the reason `none`."""
    codes = {}
    for name, variable in variables.items():
        if variable.words:
            attributes = json.loads(location.fs.cat_file(f"{location}/{name}/{_ROOT}"))["attributes"]
            if (stored := tuple(attributes["flag_meanings"].split())) != variable.words:
                codes[name] = np.array([stored.index(word) if word in stored else 0 for word in variable.words])
    return codes


def _resumable(root: Document, identity: Mapping[str, object], location: Location) -> Chunks:
    stored = root.get("attributes", {})
    if "request_fingerprint" not in stored:
        raise location.taken()
    for key, cause in _IDENTITY.items():
        if stored.get(key) not in (identity[key], str(identity[key]).partition("-")[0]):
            raise InputError(f"{location} already exists and holds {cause}. Choose another name, or --overwrite it.")
    status = root["consolidated_metadata"]["metadata"]["status"]
    return Chunks(tuple(status["shape"]), tuple(status["chunk_grid"]["configuration"]["chunk_shape"]))


def _empty(location: Location) -> None:
    """Status goes first and the root last, so that a half-emptied store is still one, with nothing finished."""
    entries = [key for key in location.fs.ls(location.text, detail=False) if not is_claim(key)]
    for key in sorted(entries, key=lambda key: {"status": 0, _ROOT: 2}.get(Path(key).name, 1)):
        location.remove(key)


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
def _skeleton(job: Job, location: Location, chunks: Chunks, attrs: Mapping[str, object]) -> Iterator[Path]:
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
                if array.dtype.kind == "M":
                    array = xr.coders.CFDatetimeCoder().encode(array)
                stored = group.create_array(
                    str(name),
                    shape=array.shape,
                    chunks=chunks.block + array.shape[len(chunks.block) :]
                    if is_data
                    else Chunks.of(array.shape, _COORDINATE_CHUNK).block,
                    dtype=str if array.dtype.kind in "OUT" else array.dtype,
                    fill_value=variables[str(name)].blank if is_data else None,
                    compressors=BloscCodec(cname="lz4", shuffle="noshuffle") if _is_compressed(array.dtype) else None,
                    dimension_names=[str(dim) for dim in array.dims],
                    attributes={key: np.asarray(value).tolist() for key, value in array.attrs.items()},
                )
                if not is_data:
                    stored[:] = array.values
            zarr.consolidate_metadata(folder)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
