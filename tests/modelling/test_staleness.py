"""A model that has been edited never gets the kernels, or the modules, of what it was."""

import math
import os
import subprocess
import sys
from dataclasses import FrozenInstanceError
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import MODELS, close, words

import jaxepi
from jaxepi.analyses.optimizers import optimizer_of
from jaxepi.engine.compilation import tally
from jaxepi.modelling.checks import system_of
from jaxepi.modelling.equations import Equations
from jaxepi.modelling.system import System
from jaxepi.models import published_fingerprint
from jaxepi.numerics.autodiff import digests


def with_slope(function, slope):
    ruled = jax.custom_jvp(function)
    ruled.defjvp(lambda x, dx: (ruled(x[0]), slope(x[0]) * dx[0]))
    return ruled


def cube(wrong_order=None, order=0):
    """x^3 with a rule for each derivative, of which one may have the wrong sign."""

    def derivative(x):
        return (-1 if order == wrong_order else 1) * math.perm(3, order) * x ** (3 - order)

    return derivative if order == 3 else with_slope(derivative, cube(wrong_order, order + 1))


def growth(crowding):
    return jaxepi.Model(
        "growth",
        {"x": 1.0},
        {"r": 2.0},
        lambda z, p: {"x": p.r * z.x - crowding(z.x)},
        equilibria={"top": lambda p: {"x": jnp.sqrt(p.r)}},
    )


def test_a_mended_rule_and_a_removed_stop_gradient_change_the_eigenvalue():
    for crowding, root in [
        (cube(1), 8),
        (cube(), -4),
        (lambda x: x * jax.lax.stop_gradient(x * x), 0),
        (lambda x: x * (x * x), -4),
    ]:
        close(jaxepi.stability(growth(crowding), keep=["eigenvalue_real"]).eigenvalue_real.item(), root, atol=1e-12)


def test_the_fingerprint_sees_a_rule_of_any_order_that_is_used_also_within_a_call():
    def fingerprint(order):
        return System(growth(jax.jit(cube(order)))).fingerprint

    assert len(set(map(fingerprint, [None, 1, 2, 3]))) == 4 and fingerprint(2) == fingerprint(2)


def test_a_rule_for_reverse_mode_alone_has_a_fingerprint():
    decay = jax.custom_vjp(lambda x: -x)
    decay.defvjp(lambda x: (-x, None), lambda _, bar: (-bar,))
    model = jaxepi.Model("decay", {"x": 1.0}, {"r": 1.0}, lambda z, p: {"x": p.r * decay(z.x)})
    assert Equations(model).fingerprint != Equations(growth(cube())).fingerprint


def test_the_next_periods_parameter_is_not_this_periods():
    def fingerprint(first, second):
        return System(
            jaxepi.Model("m", {"x": 1.0}, {"a": 0.5}, step=lambda z, p: {"x": first(p).a * z.x + second(p).a})
        ).fingerprint

    now, then = (lambda p: p), (lambda p: p.next)
    assert len({fingerprint(a, b) for a in (now, then) for b in (now, then)}) == 4


def test_a_rule_for_reverse_mode_is_part_of_the_fingerprint():
    def fingerprint(slope):
        decay = jax.custom_vjp(lambda x: -x)
        decay.defvjp(lambda x: (-x, None), lambda _, bar: (slope * bar,))
        return Equations(jaxepi.Model("decay", {"x": 1.0}, {}, lambda z, p: {"x": decay(z.x)})).fingerprint

    assert fingerprint(-1) == fingerprint(-1) != fingerprint(1)


def relaxing(level):
    """x' = level(x) - x, where `level` gives a constant. That is its equilibrium."""
    return jaxepi.Model("relaxing", {"x": 1.0}, {}, lambda z, p: {"x": level(z.x) - z.x})


def reached(model):
    return jaxepi.simulate(model, until=40, keep=["x_final"]).x_final


LEVEL = 2.0


def of_global(x):
    return LEVEL + 0 * x


def step_of_global(_, x):
    return of_global(x)


@pytest.mark.parametrize(
    "level",
    [of_global, jax.jit(of_global), lambda x: jax.lax.fori_loop(0, 2, step_of_global, x)],
    ids=["plain", "jitted", "in a loop"],
)
def test_a_changed_global_counts_though_jax_has_kept_a_trace(level, monkeypatch):
    model = relaxing(level)
    close(reached(model), 2)
    monkeypatch.setitem(globals(), "LEVEL", 3.0)
    close(reached(model), 3)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_large_array_counts_and_a_kernel_keeps_its_own_copy(wrap):
    def model(table):
        return relaxing(wrap(lambda x: (table + 0 * x).mean()))

    table = np.linspace(1, 3, 400)
    first = model(table)
    close(reached(first), 2)
    table[200:] += 2
    close(reached(first), 3)
    close(reached(model(np.linspace(1, 3, 400))), 2)


def test_a_file_that_the_model_reads_counts(folder):
    model = relaxing(lambda x: np.loadtxt("level.txt") + 0 * x)
    for level in (2, 3):
        Path("level.txt").write_text(str(level))
        close(reached(model), level)


def test_a_later_process_loads_all_kernels_but_none_of_a_changed_table(tmp_path):
    """The solve goes to LAPACK, and the table is too large for the text of JAX 0.12."""
    code = """
import sys, jax.numpy as jnp, numpy as np, jaxepi
from jaxepi.engine.compilation import tally
table = float(sys.argv[1]) * np.eye(20)
step = lambda z, p: {"x": jnp.linalg.solve(table * z.x**0, jnp.full(20, z.x)).mean()}
d = jaxepi.simulate(jaxepi.Model("shrinking", {"x": 1.0}, {}, step=step), until=3, keep=["x_final"])
print(round(1 / float(d.x_final)), tally.compiled > 0)
"""
    environment = os.environ | {"JAXEPI_CACHE_DIR": str(tmp_path)}
    printed = [subprocess.check_output([sys.executable, "-c", code, x], env=environment, text=True) for x in "232"]
    assert printed == ["8 True\n", "27 True\n", "8 False\n"]


def test_a_program_with_hidden_arguments_is_compiled_afresh(monkeypatch):
    def digest():
        return digests.digest_of(lambda x: x * np.linspace(0, 1, 400), 1.0)

    assert digest() == digest()
    monkeypatch.setattr(digests, "constants_of", lambda lowered: ())
    assert (digest() == digest()) == (jax.__version_info__ < (0, 12))


def test_so_is_one_that_calls_back_into_python(caplog):
    def model(level):
        shape = jax.ShapeDtypeStruct((), "float64")
        return relaxing(lambda x: jax.pure_callback(lambda: np.float64(level), shape) + 0 * x)

    digests._warn_once.cache_clear()
    assert Equations(model(2)).fingerprint != Equations(model(2)).fingerprint
    assert "calls back into Python" in caplog.text


def test_an_optimisers_table_is_part_of_its_label():
    def label(last):
        rates = np.linspace(0.1, last, 400)
        return optimizer_of(optax.sgd(lambda step: jnp.asarray(rates)[step]), 1).label

    assert label(0.01) == label(0.01) != label(0.02)


def edits():
    def states(model):
        model.states["x"] = jaxepi.Parameter(4.0)

    def initial(model):
        model.parameters["init_x"] = jaxepi.Parameter(4.0)

    def default(model):
        model.parameters["kept"] = 2.0

    def step(model):
        model.step = lambda z, p: {"x": 4 * p.kept * z.x}

    def equations(model):
        model.equations = lambda z, p: {"x": 4 * p.kept * z.x}

    def code(model):
        model.step.__code__ = (lambda z, p: {"x": 4 * p.kept * z.x}).__code__

    return [states, initial, default, step, equations, code]


def halving():
    return jaxepi.Model("halving", {"x": 1.0}, {"kept": 0.5}, step=lambda z, p: {"x": p.kept * z.x})


def after_one_step(model):
    return jaxepi.simulate(model, until=1, keep=["x_final"]).x_final


@pytest.mark.parametrize("edit", edits())
def test_an_edit_in_place_counts(edit):
    model = halving()
    close(after_one_step(model), 0.5)
    edit(model)
    close(after_one_step(model), 2)


def test_replace_gives_a_checked_copy():
    model = halving()
    close(after_one_step(model.replace(states={"x": 4.0})), 2)
    close(after_one_step(model.replace(parameters={**model.parameters, "kept": 2.0})), 2)
    assert not model.replace(field=model.step).is_map
    assert model.is_map and model.defaults == {"kept": 0.5, "init_x": 1.0}
    with pytest.raises(jaxepi.InputError, match="Did you mean 'objectives'"):
        model.replace(objective={})
    with pytest.raises(jaxepi.InputError, match="two initial values"):
        model.replace(states={"x": 2.0}, parameters={"kept": 0.5, "init_x": 3.0})
    with pytest.raises(jaxepi.InputError, match="Unknown state 'y'"):
        model.replace(jump="y")


def test_an_edited_built_in_model_is_a_users_model(monkeypatch):
    model, doubled = jaxepi.get_model("altruism"), jaxepi.Objective(formula=lambda p: 2 * p.R0)
    assert jaxepi.welfare(model, objective="ramsey").model_origin == "built-in"
    copy = model.replace(objectives={"ramsey": doubled})
    monkeypatch.setitem(model.objectives, "ramsey", doubled)
    for edited in (copy, model, "altruism"):
        d = jaxepi.welfare(edited, objective="ramsey")
        close(d.welfare, 4.98)
        assert d.model_origin == "user"


def test_the_published_models_keep_the_fingerprints_of_released_stores():
    assert [published_fingerprint(jaxepi.get_model(name).replace())[:12] for name in MODELS] == [
        "e0dab8db8464",
        "87adaf742edb",
        "c83a4c2203fe",
        "445fb69448fc",
        "a1aa75164776",
    ]


def test_a_second_call_traces_nothing_also_on_a_file_that_is_run_again(folder, monkeypatch):
    Path("mine.py").write_text(Path(jaxepi.get_model("altruism").equations.__code__.co_filename).read_text("utf-8"))
    first, compiled = jaxepi.stability("mine.py:altruism"), tally.compiled
    monkeypatch.setattr(Equations, "call", lambda *_: pytest.fail("traced again"))
    second = jaxepi.stability("mine.py:altruism")
    assert second.identical(first) and tally.compiled == compiled
    assert (words(second.regime), second.model_origin) == ("endemic", "user")


def test_a_remembered_system_calls_the_model_that_was_given():
    first, second = halving(), halving()
    assert system_of(first) == system_of(second) and system_of(second).model.step is second.step


def test_specialising_a_system_gives_another_and_leaves_it_as_it_was():
    def field(z, p):
        return {"x": p.back * z.y - (1 + p.loss) * z.x, "y": z.x - p.back * z.y}

    system = system_of(jaxepi.Model("exchange", {"x": 1.0, "y": 2.0}, {"back": 0.5, "loss": 0.1}, field))
    known, closed = {system}, system.specialised({"loss": 0.0}, ["back"])
    assert (len(system.totals), len(closed.totals)) == (0, 1) and system in known and closed not in known
    with pytest.raises(FrozenInstanceError):
        system.rate = 2.0


@pytest.mark.parametrize("helper", ["calibration.py", "calibration/__init__.py"])
def test_a_model_files_own_imports_are_read_afresh(helper, folder):
    def write(name, level):
        file = Path(name, helper)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"LEVEL = {level}")
        # As for two edits within a second, which Python's cache of bytecode cannot tell apart.
        os.utime(file, (2e9, 2e9))
        source = "model = jaxepi.Model('m', {'x': calibration.LEVEL}, {}, lambda z, p: {'x': -z.x})"
        Path(name, "model.py").write_text(f"import jaxepi, calibration\n{source}")

    def level(name):
        return jaxepi.get_model(f"{name}/model.py").defaults["init_x"]

    write("first", 1)
    write("second", 7)
    assert [level("first"), level("second")] == [1, 7]
    sys.path.insert(0, str(folder / "first"))
    try:
        ours = __import__("calibration")
        write("first", 3)
        assert [level("first"), level("second")] == [3, 7] and sys.modules["calibration"] is ours
    finally:
        sys.path.pop(0)
        del sys.modules["calibration"]
