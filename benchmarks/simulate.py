"""Forward paths of a user's predator-prey model against Diffrax and heyoka, each tuned to an error of 1e-6."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import diffrax
import heyoka
import jax
import numpy as np
from harness import begin, compiling, fastest, in_chunks, loosest, race, report
from plain_jax import START, predation

import jaxepi
from jaxepi.engine.threads import cores

TOLERANCES = [10 ** (-k / 4) for k in range(20, 56)]
WIDTHS = (8, 16, 32, 64)
CHUNKS = (32, 128, 512)
TIMES = np.linspace(0, 100, 101)
MODEL = jaxepi.Model(
    "predation",
    {"y": START[0], "i": START[1]},
    {"beta": 10.0, "kappa": 15.0},
    lambda z, p: {"y": z.y * (1 - 1.2 * z.y - p.kappa * z.i), "i": p.beta * z.i * (1.5 * z.y + 1.3 * z.i - 1)},
)


def axes(rows=128):
    return {"beta": np.linspace(2, 26, rows), "kappa": np.linspace(10, 20, 128)}


BETA, KAPPA = (x.ravel() for x in np.meshgrid(*axes().values(), indexing="ij"))
EACH = 1e6 / len(BETA)


def request(tolerance, rows=128, until=100, keep=("y_final", "i_final")):
    return jaxepi.simulate(MODEL, vary=axes(rows), until=until, rtol=tolerance, keep=keep, progress=False)


def ours(tolerance, keep):
    result = request(tolerance, keep=keep)
    return np.stack([result[name].values.reshape(len(BETA), *result[name].shape[2:]) for name in keep], axis=-1)


def by_diffrax(solver, chunk, saving):
    def path(cell, tolerance):
        return predation(cell, tolerance, solver, TIMES) if saving else predation(cell, tolerance, solver)[0]

    return in_chunks(jax.jit(jax.vmap(path, (0, None))), {"beta": BETA, "kappa": KAPPA}, chunk)


def taylor(tolerance, width, saving, fast_math=False):
    """heyoka's batch mode, with an integrator and a thread for each core."""
    y, i = heyoka.make_vars("y", "i")
    system = [(y, y * (1 - 1.2 * y - heyoka.par[1] * i)), (i, heyoka.par[0] * i * (1.5 * y + 1.3 * i - 1))]
    integrators = [
        heyoka.taylor_adaptive_batch(system, np.zeros((2, width)), tol=tolerance, fast_math=fast_math)
        for _ in range(cores())
    ]
    times, pool = np.repeat(TIMES[:, None], width, axis=1), ThreadPoolExecutor(cores())

    def work(results, core):
        integrator = integrators[core]
        state, parameters = integrator.state, integrator.pars
        for first in range(core * width, len(BETA), cores() * width):
            own = slice(first, first + width)
            integrator.set_time(0.0)
            state[0], state[1], parameters[0], parameters[1] = *START, BETA[own], KAPPA[own]
            if saving:
                results[own] = integrator.propagate_grid(times)[-1].transpose(2, 0, 1)
            else:
                integrator.propagate_until(100.0)
                results[own] = state.T

    def run():
        results = np.empty((len(BETA), 101, 2) if saving else (len(BETA), 2))
        list(pool.map(partial(work, results), range(cores())))
        return results

    return run


def tuned(name, tool, exact, tolerances=TOLERANCES):
    tolerance, error = loosest(lambda tolerance: np.abs(tool(tolerance) / exact - 1).max(), tolerances, 1e-6)
    report(f"{name}: tolerance and error", f"{tolerance:.1e}, {error:.1e}")
    return tolerance


def against_peers(title, keep, saving):
    print(title)
    exact = taylor(1e-16, 8, saving)()
    tolerance = tuned("jaxepi", partial(ours, keep=keep), exact)
    theirs = tuned("heyoka", lambda tolerance: taylor(tolerance, 8, saving)(), exact)
    settings = {
        f"heyoka, {width} wide{', fast_math' * fast}": taylor(theirs, width, saving, fast)
        for width in WIDTHS
        for fast in (False, True)
    }
    peers, settings = dict([fastest(settings, rounds=5)]), {}
    for solver in (diffrax.Dopri8(), diffrax.Tsit5()):
        name, runs = type(solver).__name__, {chunk: by_diffrax(solver, chunk, saving) for chunk in CHUNKS}
        theirs = tuned(name, runs[128], exact, TOLERANCES[6::2])
        settings |= {f"Diffrax, {name} in chunks of {chunk}": partial(run, theirs) for chunk, run in runs.items()}
    peers.update([fastest(settings, rounds=1)])
    own, *times = race(partial(request, tolerance, keep=keep), *peers.values(), rounds=7)
    report("jaxepi", f"{own * EACH:.2f} µs a path")
    for label, seconds, target in zip(peers, times, ("2.5", None), strict=True):
        report(label, f"{seconds * EACH:.2f} µs a path, jaxepi {seconds / own:.2f} times as fast", target)
    return tolerance


def main():
    begin("Paths: a predator-prey model on 128 x 128 cells to t = 100")
    jax.config.update("jax_enable_x64", True)
    report("compiling", f"{compiling(partial(request, 1e-6)):.1f} s")
    against_peers("101 saved times", ["y", "i"], True)
    tolerance = against_peers("Final values", ["y_final", "i_final"], False)
    base, cells, horizon, full = race(
        *(
            partial(request, tolerance, **o)
            for o in ({}, {"rows": 1280}, {"until": 1000}, {"keep": ["y", "i", "y_min", "y_max", "i_min", "i_max"]})
        ),
        rounds=3,
    )
    report("ten times the cells", f"{cells / base:.1f} times the time")
    report("ten times the horizon", f"{horizon / base:.1f} times the time")
    report("with 101 saved times and extremes", f"{full * EACH:.1f} µs a path")


if __name__ == "__main__":
    main()
