"""One writer per store. A writer that dies, however abruptly, does not keep the next one out."""

import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import psutil

from jaxepi.errors import InputError
from jaxepi.results.locations import Location

LEASE_FILE = "writer.json"
LEASE_SECONDS = 60.0
_SETTLE_SECONDS = 0.5


def sole_writer(location: Location) -> AbstractContextManager[None]:
    return _folder_lock(location) if location.is_local and sys.platform != "win32" else _lease(location)


def busy(location: Location, more: str = "") -> InputError:
    return InputError(f"Another process is writing to {location}. A store takes one writer at a time.{more}")


@contextmanager
def _folder_lock(location: Location) -> Iterator[None]:
    import fcntl

    descriptor = os.open(location.text, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise busy(location) from None
        except OSError:
            # Some network file systems lock no folders.
            with _lease(location):
                yield
        else:
            yield
    finally:
        os.close(descriptor)


@contextmanager
def _lease(location: Location) -> Iterator[None]:
    """Object stores have no locks, so the writer signs a file and keeps its time fresh."""
    fs, file = location.fs, f"{location}/{LEASE_FILE}"
    me = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
    released = threading.Event()

    def holder() -> dict[str, Any] | None:
        with suppress(FileNotFoundError, ValueError):
            return json.loads(fs.cat_file(file))
        return None

    def sign() -> None:
        fs.pipe_file(file, json.dumps({**me, "time": time.time()}).encode())

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 6):
            with suppress(OSError):
                sign()

    if (other := holder()) and _is_alive(other):
        raise busy(location, f" If it has died, its claim ends within {LEASE_SECONDS:.0f} s.")
    sign()
    # Of two that sign at once, the later signature stands.
    time.sleep(_SETTLE_SECONDS)
    if (holder() or {}).get("token") != me["token"]:
        raise busy(location)
    heartbeat = threading.Thread(target=renew, daemon=True)
    heartbeat.start()
    try:
        yield
    finally:
        released.set()
        heartbeat.join()
        with suppress(OSError):
            fs.rm_file(file)


def _is_alive(holder: dict[str, Any]) -> bool:
    if holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"]):
        return False
    return time.time() - holder["time"] < LEASE_SECONDS
