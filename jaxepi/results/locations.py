"""Where results live, on disk or behind a URL, and writing a file there whole or not at all."""

import os
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import fsspec

from jaxepi.errors import InputError

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class Location:
    text: str

    @classmethod
    def of(cls, target: str | os.PathLike[str]) -> "Location":
        text = os.fspath(target).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return self.text

    @property
    def is_local(self) -> bool:
        return "://" not in self.text

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.text).suffix.lower()

    @property
    def fs(self) -> Any:
        try:
            return fsspec.filesystem("file" if self.is_local else self.text.split("://")[0], use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot reach {self}: {error}") from error

    def exists(self) -> bool:
        return os.path.lexists(self.text) if self.is_local else bool(self.fs.exists(self.text))

    def check_writable(self, suffixes: Sequence[str], overwrite: bool) -> None:
        """Refuse now what would fail after the work is done."""
        if self.suffix not in suffixes:
            raise InputError(f"Cannot tell the format of {self}: its name must end in {', '.join(suffixes)}.")
        if self.suffix != ".zarr" and self.exists():
            if self.fs.isdir(self.text):
                raise InputError(f"{self} is a folder.")
            if not overwrite:
                raise self.taken()
        if self.is_local:
            folder = Path(self.text).parent
            if not folder.is_dir():
                raise InputError(f"The folder {folder} does not exist.")
            try:
                tempfile.TemporaryFile(dir=folder).close()
            except OSError as error:
                raise InputError(f"Cannot write in {folder}: {error.strerror}.") from error

    def taken(self) -> InputError:
        return InputError(f"{self} already exists. Choose another name, or ask to overwrite it (--overwrite).")

    def scratch(self) -> Path:
        """An unused local name from which a rename can reach this location."""
        folder = Path(self.text).parent if self.is_local else Path(tempfile.gettempdir())
        return folder / f".jaxepi-{uuid.uuid4().hex[:12]}.partial"

    @contextmanager
    def writing(self, overwrite: bool) -> Iterator[Path]:
        """A local path to write to, which becomes this location if the block succeeds."""
        partial = self.scratch()
        try:
            yield partial
            if not overwrite and self.exists():
                raise self.taken()
            if self.is_local:
                partial.replace(self.text)
            else:
                self.fs.put_file(str(partial), self.text)
        finally:
            partial.unlink(missing_ok=True)
