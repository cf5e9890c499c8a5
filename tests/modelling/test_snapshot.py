"""A snapshot changes with everything that a function can read, or there is none."""

import pytest

from jaxepi.modelling.snapshot import snapshot

PRELUDE = """
import os, random, time, types, jax, jax.numpy as jnp, numpy as np, pandas as pd, jaxepi
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
"""
# A program that defines `f`, and an edit that changes what `f` gives.
EDITS = {
    "global": ("a = 1\nf = lambda: a", "a = 2"),
    "type of a number": ("a = 1\nf = lambda: str(a)", "a = 1.0"),
    "sign of zero": ("a = 0.0\nf = lambda: str(a)", "a = -0.0"),
    "helper": ("g = lambda: 1\nf = lambda: g()", "g = lambda: 2"),
    "global of an inner function": ("a = 1\nf = lambda: [(lambda: a)() for _ in range(1)]", "a = 2"),
    "shadowed built-in": ("f = lambda: abs(-1)", "abs = lambda x: 7"),
    "closure": ("def make(a):\n return lambda: a\nf = make(1)", "f.__closure__[0].cell_contents = 2"),
    "default": ("f = lambda a=[1]: a[0]", "f.__defaults__[0][0] = 2"),
    "keyword default": ("f = lambda *, a=1: a", "f.__kwdefaults__['a'] = 2"),
    "attribute of a function": ("f = lambda: f.a\nf.a = 1", "f.a = 2"),
    "recursion": ("a = 1\nf = lambda n=2: f(n - 1) if n else a", "a = 2"),
    "nested containers": ("a = {'x': [({1},)]}\nf = lambda: len(a['x'][0][0])", "a['x'][0][0].add(2)"),
    "array": ("a = np.zeros(5000)\nf = lambda: np.linalg.norm(a)", "a[2500] = 1"),
    "shape of an array": ("a = np.zeros((2, 3))\nf = lambda: len(a)", "a = a.reshape(3, 2)"),
    "array of JAX": ("a = jnp.zeros(3)\nf = lambda: float(a.sum())", "a = a + 1"),
    "random key": ("k = jax.random.key(0)\nf = lambda: float(jax.random.normal(k))", "k = jax.random.key(1)"),
    "table": ("a = pd.DataFrame({'x': [1.0]})\nf = lambda: a.x.sum()", "a.loc[0, 'x'] = 2"),
    "module": ("m = types.ModuleType('m')\nm.a = 1\nf = lambda: m.a", "m.a = 2"),
    "module in a closure": ("m = types.ModuleType('m')\nm.a = 1\nf = (lambda m: lambda: m.a)(m)", "m.a = 2"),
    "namespace": ("n = types.SimpleNamespace(a=1)\nf = lambda: getattr(n, 'a')", "n.a = 2"),
    "class": ("class A:\n a = 1\nclass B(A): pass\nf = lambda: B().a", "A.a = 2"),
    "method": ("a = 1\nclass A:\n def g(self): return a\nf = A().g", "a = 2"),
    "property": ("a = 1\nclass A:\n g = property(lambda self: a)\no = A()\nf = lambda: o.g", "a = 2"),
    "slots": ("class A:\n __slots__ = ('a',)\n def __call__(self): return self.a\nf = A()\nf.a = 1", "f.a = 2"),
    "state left out of a pickle": (
        "class A:\n def __getstate__(self): return {}\no = A()\no.a = 1\nf = lambda: o.a",
        "o.a = 2",
    ),
    "dataclass": ("@dataclass\nclass A:\n a: int = 1\no = A()\nf = lambda: o.a", "o.a = 2"),
    "named tuple": ("class A(NamedTuple):\n a: list\no = A([1])\nf = lambda: o.a[0]", "o.a[0] = 2"),
    "partial": ("f = partial(lambda a: a[0], a=[1])", "f.keywords['a'][0] = 2"),
    "vmap": ("a = 1\ng = jax.vmap(lambda x: a * x)\nf = lambda: float(g(np.ones(1))[0])", "a = 2"),
    "derivative rule": (
        "a = 1.0\ng = jax.custom_jvp(lambda x: x)\ng.defjvp(lambda x, d: (x[0], a * d[0]))\n"
        "f = lambda: float(jax.grad(g)(1.0))",
        "a = 2.0",
    ),
    "solve": ("a = 1.0\nf = lambda: float(jaxepi.solve(lambda x: x - a, 0.0))", "a = 2.0"),
}
UNWATCHABLE = [
    "f = lambda: open('a').read()",
    "f = lambda: np.loadtxt('a')",
    "f = lambda: jnp.load('a')",
    "from numpy import load as get\nf = lambda: get('a')",
    "f = lambda: pd.read_csv('a')",
    "file = Path('a')\nf = lambda: file.read_text()",
    "f = lambda: np.random.rand()",
    "f = lambda: np.random.default_rng().random()",
    "f = lambda: random.random()",
    "f = lambda: time.time()",
    "f = lambda: globals()['a']",
    "f = lambda: eval('a')",
    "m = types.ModuleType('m')\nf = lambda: getattr(m, 'a')",
    "def f():\n import m\n return m.a",
    "f = cache(lambda: 1)",
]


def program(source):
    exec(PRELUDE + source, space := {"__name__": __name__})
    return space


@pytest.mark.parametrize("case", EDITS)
def test_an_edit_changes_it_and_nothing_else_does(case):
    source, edit = EDITS[case]
    space = program(source)
    value, before = space["f"](), snapshot(space["f"])
    assert before is not None and before == snapshot(space["f"]) == snapshot(program(source)["f"])
    exec(edit, space)
    assert space["f"]() != value and snapshot(space["f"]) not in (before, None)


@pytest.mark.parametrize("source", UNWATCHABLE)
def test_what_reads_the_world_has_none(source):
    assert snapshot(program(source)["f"]) is None


def test_the_environment_is_seen_or_leaves_none(monkeypatch):
    f = program("f = lambda: os.environ.get('JAXEPI_LEVEL')")["f"]
    before = snapshot(f)
    monkeypatch.setenv("JAXEPI_LEVEL", "2")
    assert before is None or snapshot(f) != before
