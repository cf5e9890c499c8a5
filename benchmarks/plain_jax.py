"""The peers that a user of JAX and Diffrax would write. They run on any device, and need JAX's 64-bit mode."""

import runpy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxepi

SEIRS = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "seirs.py"))["model"]
START = (0.7, 0.03)


def plain_field(model, xp):
    """The model's own function on one vector, as a script would call it."""
    names, defaults = list(model.states), model.defaults

    def field(z, own):
        states = z.reshape(len(names), -1) if len(z) > len(names) else z
        slopes = model.field(
            SimpleNamespace(**dict(zip(names, states, strict=True))), SimpleNamespace(**defaults | own)
        )
        return (xp.concatenate if len(z) > len(names) else xp.array)([slopes[name] for name in names])

    return field


def endemic_eigenvalues(cell, model="asymptomatic"):
    """At its closed form."""
    model = jaxepi.get_model(model)
    state = model.equilibria["endemic"].state(SimpleNamespace(**model.defaults | cell))
    return jnp.linalg.eigvals(jax.jacfwd(plain_field(model, jnp))(jnp.stack([state[x] for x in model.states]), cell))


def newton_and_eigenvalues(cell, guess):
    """Of `examples/seirs.py`: the root, once no step is longer than 1e-7 of the guess, and the eigenvalues there."""
    field = plain_field(SEIRS, jnp)

    def step(carry):
        z, _, count = carry
        change = jnp.linalg.solve(jax.jacfwd(field)(z, cell), field(z, cell))
        return z - change, jnp.abs(change / guess).max(), count + 1

    root = jax.lax.while_loop(lambda carry: (carry[1] > 1e-7) & (carry[2] < 10), step, (guess, jnp.inf, 0))[0]
    return root, jnp.linalg.eigvals(jax.jacfwd(field)(root, cell))


def predation(cell, tolerance, solver=None, times=None):
    """The path of `predator_prey` without its saturation, at the `times` or else at the time 100."""

    def field(t, z, args):
        y, i = z
        return jnp.stack([y * (1 - 1.2 * y - cell["kappa"] * i), cell["beta"] * i * (1.5 * y + 1.3 * i - 1)])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver or diffrax.Dopri8(),
        0,
        100,
        None,
        jnp.array(START),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance * 1e-3),
        saveat=diffrax.SaveAt(t1=True) if times is None else diffrax.SaveAt(ts=times),
        adjoint=diffrax.ForwardMode(),
        max_steps=20_000,
        throw=False,
    ).ys


def welfare_gradient(cell, tolerance):
    """Of `altruism` in its lockdown, by forward mode. From the time 20 on, prevalence is taken to be at rest."""

    def welfare(lockdown):
        def field(t, z, args):
            x = jnp.exp(z[0])
            return jnp.stack([6 * cell["R0"] * (1 - lockdown) * (1 - x) - 6, jnp.exp(-0.01 * t) * jnp.log1p(-x)])

        end = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Dopri8(),
            0,
            20,
            0.01,
            jnp.array([np.log(0.001), 0]),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys[0]
        return end[1] + 100 * field(20.0, end, None)[1] + 50 * jnp.log1p(-lockdown)

    return jax.jvp(welfare, (cell["lockdown"],), (1.0,))[1]


@dataclass(frozen=True)
class Peer:
    name: str
    of_cell: Callable
    """From a cell's parameters and a tolerance, to a few numbers."""
    of_result: Callable
    """The same numbers from jaxepi's result, for every cell."""
    most_cells: int
    """A sample of no more is timed."""
    tolerances: tuple[float, ...] = (0.0,)
    """It gets the first of these at which it agrees with jaxepi to 1e-6."""


def _endemic_seirs(cell, tolerance):
    root, eigenvalues = newton_and_eigenvalues(cell, jnp.array([0.003, 0.004, 0.04, 0.004, 0.6]))
    return jnp.stack([root[1], jnp.abs(eigenvalues).max()])


def _largest_eigenvalue(result):
    return np.hypot(result.eigenvalue_real, result.eigenvalue_imag).max("mode")


def _most_infected(result):
    endemic = result.isel(equilibrium=result.i.fillna(-1).argmax("equilibrium"))
    return [endemic.i, _largest_eigenvalue(endemic)]


_TOLERANCES = tuple(10 ** (-k / 2) for k in range(10, 27))
EIGENVALUES = Peer(
    "vmap of eigvals",
    lambda cell, tolerance: jnp.abs(endemic_eigenvalues(cell)).max()[None],
    lambda result: [_largest_eigenvalue(result).sel(equilibrium="endemic")],
    4096,
)
EQUILIBRIA = Peer(
    "vmap of Newton's method and eigvals",
    _endemic_seirs,
    _most_infected,
    4096,
)
PATHS = Peer(
    "vmap of Diffrax's Dopri8",
    lambda cell, tolerance: predation(cell, tolerance)[0],
    lambda result: [result.y_final, result.i_final],
    1 << 20,
    _TOLERANCES,
)
GRADIENTS = Peer(
    "vmap of forward mode through Dopri8",
    lambda cell, tolerance: welfare_gradient(cell, tolerance)[None],
    lambda result: [result.dwelfare_dlockdown],
    1 << 18,
    _TOLERANCES,
)
