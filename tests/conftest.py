import gc
import os
from dataclasses import replace
from pathlib import Path

import jax
import pytest

from jaxepi.engine.devices import Device

# Shared by the workers and by the processes that tests start, and kept out of the user's own cache.
os.environ.setdefault("JAXEPI_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "kernels"))
# The workers fill the cores already, and compiling a kernel in parts then costs a third more.
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_parallel_codegen_split_count=1"
# As the command does. Tracing makes many objects that last.
gc.set_threshold(200_000)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="Compile every kernel as a user's request would.")


@pytest.fixture(autouse=True)
def compiled_in_haste(request, monkeypatch):
    """Compiling takes most of the tests' time, so grids get the compiler's settings for one cell, which halve it."""
    if not (request.config.getoption("--optimised") or request.node.get_closest_marker("optimised")):
        program = Device.program
        monkeypatch.setattr(Device, "program", lambda *call: replace(program(*call), hasty=True))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def programs(monkeypatch):
    """One call of each kernel that the test runs."""
    programs, execute = {}, Device.execute

    def recording(self, program, arguments):
        programs.setdefault(
            replace(program.kernel, intervals=0) if hasattr(program.kernel, "intervals") else program.kernel,
            (program, arguments),
        )
        return execute(self, program, arguments)

    monkeypatch.setattr(Device, "execute", recording)
    return programs
