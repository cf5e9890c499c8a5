"""One writer per store. A writer that dies, however abruptly, does not keep the next one out."""

import json
import os
import shutil
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from jaxepi.errors import InputError
from jaxepi.inputs.text import Document
from jaxepi.results.locations import SCRATCH, Location

LEASE_FILE = "writer.json"
"""In a remote store, it says who writes to it."""
LEASE_SECONDS = 60.0
"""After which a lease that was not renewed ends."""
_SETTLE_SECONDS = 0.5
"""The wait before a new lease is read back, to see whether another writer's has replaced it."""
_RENEWALS = 12
"""In the time of one lease. All but one may fail."""


@dataclass(frozen=True)
class Claim:
    """The right to write to a store, which workers can be given. It ends with the run, for them too.

    On a disk, files are staged in the claim's own folder and then renamed, so removing that folder ends it at once. In
    an object store each write first looks whose the lease is.
    """

    location: Location
    token: str

    @property
    def _folder(self) -> Path:
        return Path(self.location.text, f"{SCRATCH}{self.token}")

    def put(self, key: str, content: bytes | memoryview) -> None:
        """Write one file of the store, whole or not at all."""
        if not self.location.is_local:
            with self.location.reaching():
                if (_holder(self.location) or {}).get("token") != self.token:
                    raise self._ended()
                self.location.fs.pipe_file(f"{self.location}/{key}", bytes(content))
            return
        staged, target = self._folder / uuid.uuid4().hex, Path(self.location.text, key)
        try:
            staged.write_bytes(content)
            target.parent.mkdir(parents=True, exist_ok=True)
            staged.replace(target)
        except FileNotFoundError:
            raise self._ended() from None

    def _ended(self) -> OSError:
        return OSError(f"This run no longer holds {self.location}: another has taken it over, or it was removed")


def is_claim(key: str) -> bool:
    """Whether an entry of a store belongs to a writer, and not to the result."""
    return Path(key).name == LEASE_FILE or Path(key).name.startswith(SCRATCH)


@contextmanager
def sole_writer(location: Location) -> Iterator[Claim]:
    claim = Claim(location, uuid.uuid4().hex)
    with _folder_lock(claim) if location.is_local and sys.platform != "win32" else _lease(claim):
        if not location.is_local:
            yield claim
            return
        _end_claims(Path(location.text).glob(f"{SCRATCH}*"))
        claim._folder.mkdir()
        try:
            yield claim
        finally:
            _end_claims([claim._folder])


def _end_claims(folders: Iterable[Path]) -> None:
    for folder in list(folders):
        # Renamed first, since a worker may add a file while it is being emptied.
        with suppress(OSError):
            shutil.rmtree(folder.rename(folder.with_name(f"{SCRATCH}{uuid.uuid4().hex}")))


def busy(location: Location, more: str = "") -> InputError:
    return InputError(f"Another process is writing to {location}. A store takes one writer at a time.{more}")


@contextmanager
def _folder_lock(claim: Claim) -> Iterator[None]:
    import fcntl

    location = claim.location
    descriptor = os.open(location.text, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise busy(location) from None
        except OSError:
            # Some network file systems lock no folders.
            with _lease(claim):
                yield
        else:
            yield
    finally:
        os.close(descriptor)


@contextmanager
def _lease(claim: Claim) -> Iterator[None]:
    """Object stores have no locks, so the writer signs a file and keeps its time fresh."""
    location, released = claim.location, threading.Event()
    fs, file = location.fs, f"{location}/{LEASE_FILE}"
    me = {"host": socket.gethostname(), "pid": os.getpid(), "token": claim.token}

    def sign() -> None:
        fs.pipe_file(file, json.dumps({**me, "time": time.time()}).encode())

    def is_ours() -> bool:
        return (_holder(location) or {}).get("token") == claim.token

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / _RENEWALS):
            # The libraries behind fsspec raise errors of their own, and the next try may well succeed.
            with suppress(Exception):
                if is_ours():
                    sign()

    with location.reaching():
        if (other := _holder(location)) and _is_alive(other):
            raise busy(location, f" If it has died, its claim ends within {LEASE_SECONDS:.0f} s.")
        sign()
        # Of two that sign at once, the later signature stands.
        time.sleep(_SETTLE_SECONDS)
        if not is_ours():
            raise busy(location)
    heartbeat = threading.Thread(target=renew, daemon=True)
    heartbeat.start()
    try:
        yield
    finally:
        released.set()
        heartbeat.join(LEASE_SECONDS / _RENEWALS)
        with suppress(Exception):
            if is_ours():
                fs.rm_file(file)


def _holder(location: Location) -> Document | None:
    with suppress(FileNotFoundError, ValueError):
        return json.loads(location.fs.cat_file(f"{location}/{LEASE_FILE}"))
    return None


def _is_alive(holder: Document) -> bool:
    if holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"]):
        return False
    return time.time() - holder["time"] < LEASE_SECONDS
