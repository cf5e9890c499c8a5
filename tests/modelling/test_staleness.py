"""A model that has been edited never gets the kernels, or the modules, of what it was."""

import math
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from support import close

import jaxepi
from jaxepi.modelling.equations import Equations
from jaxepi.modelling.system import System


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
