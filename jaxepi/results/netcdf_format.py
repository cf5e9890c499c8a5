"""Writing NetCDF so that a full disk is an error. HDF5 cannot close a file after a failed write, and later crashes."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

_LARGEST_METADATA = 1 << 20
"""Bytes. Larger writes are an array's values, which HDF5 does not read again."""


class _ForgivingFile(io.FileIO):
    """It keeps the first failure from HDF5. What is written from then on stays in memory, if it may be read back."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, content: "ReadableBuffer") -> int:
        whole, start = memoryview(content).cast("B"), self.tell()
        try:
            while not self.failure and (done := self.tell() - start) < len(whole):
                super().write(whole[done:])
        except OSError as error:
            self.failure = error.with_traceback(None)
        if self.failure and len(whole) <= _LARGEST_METADATA:
            self._unwritten.append((start, bytes(whole)))
        self.seek(start + len(whole))
        return len(whole)

    def readinto(self, buffer: "WriteableBuffer") -> int | None:
        if not self.failure:
            return super().readinto(buffer)
        target, start = memoryview(buffer).cast("B"), self.tell()
        target[:] = super().read(len(target)).ljust(len(target), b"\0")
        for offset, content in self._unwritten:
            low, high = max(start, offset), min(start + len(target), offset + len(content))
            if low < high:
                target[low - start : high - start] = content[low - offset : high - offset]
        self.seek(start + len(target))
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0


def write(dataset: xr.Dataset, file: Path) -> None:
    with _ForgivingFile(file) as stream:
        dataset.to_netcdf(stream, engine="h5netcdf")
    if stream.failure:
        raise stream.failure
