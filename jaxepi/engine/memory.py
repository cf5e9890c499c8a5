"""The host's memory: how much is free, and handing back what this process no longer uses."""

import ctypes
import platform
from pathlib import Path

import psutil


def free_memory() -> int:
    free = psutil.virtual_memory().available
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(free, int(text)) if text.isdigit() else free


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed, so compiling, computing and drawing would add up to one peak."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def is_short_of_mappings() -> bool:
    """Linux limits the regions of memory that a process may map. A kernel takes hundreds, and XLA crashes without."""
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > most / 2
    except (OSError, ValueError):
        return False
