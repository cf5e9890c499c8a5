"""What the engine uses of JAX beyond its stable interface. Each has a test that it holds, and one of doing without."""

import subprocess
import sys
from dataclasses import dataclass

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable

from jaxepi.engine import compilation, serialisation
from jaxepi.engine.compilation import Backend, executable, tally
from jaxepi.engine.kernel import Kernel
from jaxepi.engine.programs import Program, Tiled

X = np.arange(3, dtype="float32")


@dataclass(frozen=True)
class Scaled(Program):
    factor: float
    options: tuple = ()

    def __call__(self, x):
        return self.factor * x

    def cpu_options(self):
        return dict(self.options)


def run(program):
    return executable(program, (X,), Backend(jax.devices("cpu")[0], "cpu"))(X).tolist()


@pytest.fixture(autouse=True)
def empty_caches(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEPI_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compilation, "_executables", {})
    serialisation._warn_once.cache_clear()
    compilation._warn_of_option.cache_clear()


@pytest.fixture
def without_serialisation(monkeypatch):
    monkeypatch.setitem(sys.modules, serialize_executable.__name__, None)


def test_a_kernel_is_loaded_from_the_disk(caplog):
    run(Scaled(2.0))
    compilation._executables.clear()
    compiled, loaded = tally.compiled, tally.loaded
    assert run(Scaled(2.0)) == [0, 2, 4] and (tally.compiled, tally.loaded) == (compiled, loaded + 1)
    assert not caplog.records


def test_a_damaged_kernel_is_compiled_again_without_a_word(tmp_path, caplog):
    run(Scaled(2.0))
    [file] = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:100])
    compilation._executables.clear()
    assert run(Scaled(2.0)) == [0, 2, 4] and not caplog.records


def test_without_serialisation_kernels_run_and_one_warning_says_it_is_slower(without_serialisation, tmp_path, caplog):
    assert [run(Scaled(2.0)), run(Scaled(3.0))] == [[0, 2, 4], [0, 3, 6]]
    assert caplog.text.count("slower") == 1 and not list(tmp_path.iterdir())


def test_a_loader_with_other_arguments_costs_a_compile_and_one_warning(monkeypatch, caplog):
    run(Scaled(2.0))
    monkeypatch.setattr(serialize_executable, "deserialize_and_load", lambda code: None)
    for _ in range(2):
        compilation._executables.clear()
        assert run(Scaled(2.0)) == [0, 2, 4]
    assert caplog.text.count("slower") == 1


def test_a_kernel_that_cannot_copy_its_constants_is_dropped_when_they_change(without_serialisation, monkeypatch):
    table, compiled = np.ones(4), tally.compiled
    monkeypatch.setattr(compilation, "constants_of", lambda lowered: [table])
    run(Scaled(2.0))
    run(Scaled(2.0))
    assert tally.compiled == compiled + 1
    table[0] = 5
    run(Scaled(2.0))
    assert tally.compiled == compiled + 2


@pytest.mark.parametrize("hasty", [False, True])
def test_the_compiler_knows_every_option_that_a_kernel_gives_it(hasty, caplog):
    options = Tiled(Kernel, (), (), 1, 1, hasty).cpu_options()
    assert run(Scaled(2.0, tuple(options.items()))) == [0, 2, 4] and not caplog.records


def test_an_option_that_the_compiler_lacks_is_left_out_with_one_warning(caplog):
    options = (("xla_backend_optimization_level", 0), ("xla_withdrawn", 1))
    assert [run(Scaled(2.0, options)), run(Scaled(3.0, options))] == [[0, 2, 4], [0, 3, 6]]
    assert caplog.text.count("slower") == 1 and "xla_withdrawn" in caplog.text


def test_a_verb_needs_neither_equinox_nor_serialisation_to_be_importable():
    code = """
import importlib.metadata, sys
sys.modules["equinox"] = sys.modules["jax.experimental.serialize_executable"] = None
version = importlib.metadata.version
importlib.metadata.version = lambda name: version("not-installed" if name == "equinox" else name)
import jaxepi
print(jaxepi.words(jaxepi.stability("altruism", keep="regime").regime).item())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "endemic\n" and done.stderr.count("slower") == 1, done.stderr
