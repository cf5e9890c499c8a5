"""Where results live, on disk or behind a URL, and writing a file there whole or not at all."""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import fsspec

from jaxepi.errors import InputError

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
SCRATCH = ".jaxepi-"
"""How the names of temporary files and folders begin."""
_REQUESTS_AT_ONCE = 32
"""To a remote file system."""


@dataclass(frozen=True)
class Location:
    text: str

    @classmethod
    def of(cls, target: str | os.PathLike[str]) -> "Location":
        text = re.sub(r"^file://(localhost(?=/))?", "", os.fspath(target))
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
    def fs(self) -> fsspec.AbstractFileSystem:
        """Of its methods, `rm`, `cat`, `get`, `put`, `copy` and `glob` read a name as a pattern, so none is used."""
        protocol = "file" if self.is_local else self.text.split("://")[0]
        # SFTP caches no listings, and hands every option to the connection.
        options = {} if protocol in ("sftp", "ssh") else {"use_listings_cache": False}
        try:
            kind = fsspec.get_filesystem_class(protocol)
            return kind(**kind._get_kwargs_from_urls(self.text), **options)
        except Exception as error:
            raise InputError(f"Cannot reach {self}: {error}") from error

    def remove(self, entry: str) -> None:
        """A file or folder within this location, and nothing else."""
        if self.is_local:
            remove = shutil.rmtree if os.path.isdir(entry) and not os.path.islink(entry) else os.unlink
            remove(entry)
            return
        with self.reaching(), ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            list(pool.map(self.fs.rm_file, self.fs.find(entry)))

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """An object store's library has its own errors, for a lost connection or missing credentials."""
        try:
            yield
        except (OSError, InputError):
            raise
        except Exception as error:
            raise OSError(f"Cannot reach {self}: {type(error).__name__}: {error}") from error

    def exists(self) -> bool:
        with self.reaching():
            return os.path.lexists(self.text) if self.is_local else bool(self.fs.exists(self.text))

    def check_writable(self, suffixes: Sequence[str], overwrite: bool) -> None:
        """Refuse now what would fail after the work is done."""
        if self.suffix not in suffixes:
            raise InputError(f"Cannot tell the format of {self}: its name must end in {', '.join(suffixes)}.")
        if not self.is_local:
            self._try_object_store()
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

    def _try_object_store(self) -> None:
        """Only a write shows that the bucket exists and that the credentials allow one."""
        fs, folder = self.fs, self.text if self.suffix == ".zarr" else self.text.rpartition("/")[0]
        is_cut = not fs._strip_protocol(self.text).endswith(PurePosixPath(self.text).name)
        if is_cut or (self.suffix == ".zarr" and "::" in self.text):
            raise InputError(f"{self} would be read as another address, because of its ?, # or ::. Rename it.")
        trial = f"{folder}/{self.scratch().name}"
        try:
            fs.pipe_file(trial, b"trial")
        except Exception as error:
            raise InputError(f"Cannot write to {self}: {error}. Check its bucket and your credentials.") from error
        with suppress(Exception):
            fs.rm_file(trial)

    def taken(self) -> InputError:
        return InputError(f"{self} already exists. Choose another name, or ask to overwrite it (--overwrite).")

    def scratch(self) -> Path:
        """An unused local name from which a rename can reach this location."""
        folder = Path(self.text).parent if self.is_local else Path(tempfile.gettempdir())
        return folder / f"{SCRATCH}{uuid.uuid4().hex[:12]}.partial"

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
                with self.reaching():
                    self.fs.put_file(str(partial), self.text)
        finally:
            partial.unlink(missing_ok=True)
