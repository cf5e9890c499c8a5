import gc
import os
from dataclasses import replace
from pathlib import Path

import jax
import pytest

from jaxepi.engine import compilation
from jaxepi.engine.devices import Device

# Shared by the workers and by the processes that tests start, and kept out of the user's own cache.
os.environ.setdefault("JAXEPI_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "kernels"))
# The workers fill the cores already, and compiling a kernel in parts then costs a third more.
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_parallel_codegen_split_count=1"
# As the command does. Tracing makes many objects that last.
gc.set_threshold(200_000)

FEW_LANES, MOST_LANES_OF_A_LOOP = 8, 256


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="Compile every kernel as a user's request would.")


def pytest_configure(config):
    # The older emitters compile faster. This reaches what the tests jit themselves, since kernels choose their own.
    if not config.getoption("--optimised") and jax.__version_info__ < (0, 11):
        flags = os.environ["XLA_FLAGS"].split()
        os.environ["XLA_FLAGS"] = " ".join(dict.fromkeys([*flags, "--xla_cpu_use_fusion_emitters=false"]))


def _hasty(device, program):
    """Code that is not vectorised pays for every spare lane, and most tests have a few cells."""
    if not (device.is_gpu or program.kernel.whole_tile) and FEW_LANES < program.lanes <= MOST_LANES_OF_A_LOOP:
        program = replace(program, lanes=FEW_LANES, tiles=program.size // FEW_LANES)
    return replace(program, hasty=True)


@pytest.fixture(autouse=True)
def compiled_in_haste(request, monkeypatch):
    """Compiling takes most of the tests' time, so grids get the compiler's settings for one cell, which halve it."""
    is_hasty = not (request.config.getoption("--optimised") or request.node.get_closest_marker("optimised"))
    jax.config.update("jax_disable_most_optimizations", is_hasty)
    if is_hasty:
        program = Device.program
        monkeypatch.setattr(Device, "program", lambda device, *call: _hasty(device, program(device, *call)))
        # The next compile would only ask for that memory again.
        monkeypatch.setattr(compilation, "release_freed_memory", lambda: None)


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
