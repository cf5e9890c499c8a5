"""Optimal lockdown paths against a loop over CasADi and IPOPT with multiple shooting, and their memory."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import casadi
import numpy as np
from harness import begin, compiling, loosest, per_core, race, report

import jaxepi

EXAMPLES = Path(__file__).parents[1] / "examples"
PLANNER = f"{EXAMPLES}/sir_planner.py:model"
LIVES = np.linspace(10, 22, 256)
GOAL = 1e-6
"""In the cost, relative to it."""
RATE = (0.05 + 1 / 1.5) / 365
TAIL = 600
"""Days without a lockdown after the last piece, by which the peer stands in for the infinite horizon."""


def runge_kutta(days, step):
    """The state (S, ln I) after so many days of a lockdown, and their discounted cost."""
    x, lockdown, life = casadi.SX.sym("x", 2), casadi.SX.sym("lockdown"), casadi.SX.sym("life")

    def field(t, y):
        s, i, spread = y[0], casadi.exp(y[1]), 0.2 * (1 - 0.5 * lockdown) ** 2
        cost = lockdown * (s + i) / 365 + life / 18 * (0.01 + 0.05 * i) * i
        return casadi.vertcat(-spread * s * i, spread * s - 1 / 18, np.exp(-RATE * t) * cost)

    count = int(np.ceil(days / step))
    y, h = casadi.vertcat(x, 0), days / count
    for t in h * np.arange(count):
        a = field(t, y)
        b = field(t + h / 2, y + h / 2 * a)
        c = field(t + h / 2, y + h / 2 * b)
        y += h / 6 * (a + 2 * b + 2 * c + field(t + h, y + h * c))
    return casadi.Function("advance", [x, lockdown, life], [y[:2], y[2]])


def ipopt(days, pieces, step, tolerance=1e-8):
    """A function from the value of a life to the least cost. The problem is built once, with that as a parameter."""
    advance, start = runge_kutta(days, step), [0.97, np.log(0.01)]
    states, lockdowns, life = casadi.SX.sym("x", 2, pieces), casadi.SX.sym("u", pieces), casadi.SX.sym("life")
    before, guess, cost, gaps = casadi.DM(start), [start], 0, []
    for k in range(pieces):
        after, own = advance(before, lockdowns[k], life)
        cost, before = cost + np.exp(-RATE * days * k) * own, states[:, k]
        gaps.append(after - before)
        guess.append(advance(guess[-1], 0.2, 20)[0].full().ravel())
    cost += np.exp(-RATE * days * pieces) * runge_kutta(TAIL, max(step, 4))(before, 0, life)[1]
    problem = {"x": casadi.vertcat(casadi.vec(states), lockdowns), "p": life, "f": cost, "g": casadi.vertcat(*gaps)}
    options = {"print_level": 0, "sb": "yes", "tol": tolerance}
    solver = casadi.nlpsol("planner", "ipopt", problem, {"print_time": False, "ipopt": options})
    free = np.full(2 * pieces, np.inf)
    given = {"lbx": np.r_[-free, np.zeros(pieces)], "ubx": np.r_[free, np.full(pieces, 0.7)], "lbg": 0, "ubg": 0}
    return lambda life: float(solver(x0=np.r_[np.ravel(guess[1:]), np.full(pieces, 0.2)], p=life, **given)["f"])


def against_ipopt(label, days, pieces, target):
    request = {"policy": {"lockdown": (0, 0.7)}, "pieces": days * np.arange(pieces + 1), "progress": False}
    ours = partial(jaxepi.tune, jaxepi.get_model(PLANNER), vary={"vsl": LIVES}, **request)
    first, result, lives = compiling(ours), ours(), LIVES[::17]
    exact = np.array(list(map(ipopt(days, pieces, 0.25, 1e-11), lives)))

    def error_at(setting):
        return np.abs(np.array(list(map(ipopt(days, pieces, *setting), lives))) / exact - 1).max()

    # The peer gets the longest step, and then the loosest tolerance, that reach the goal.
    settings = [(days / n, tolerance) for n in (1, 2, 3, 4, 7, 14) for tolerance in (1e-6, 1e-7, 1e-8, 1e-9, 1e-10)]
    setting, error = loosest(error_at, settings, GOAL)
    peer = ipopt(days, pieces, *setting)
    own, theirs = race(ours, lambda: list(map(peer, lives)))
    own, theirs, own_error = (
        own / len(LIVES),
        theirs / len(lives),
        np.abs(result.welfare.values[::17] / exact + 1).max(),
    )
    report(
        f"{label}: IPOPT, step {setting[0]:.2f}, tolerance {setting[1]:.0e}, error {error:.0e}",
        f"{theirs * 1e3:.1f} ms a cell",
    )
    report(
        f"{label}: jaxepi, {int((result.status == 1).sum())} ok, error {own_error:.0e}, {first:.0f} s to compile",
        f"{own * 1e3:.2f} ms a cell, {per_core(theirs, own)}",
        target,
    )


def memory(pieces):
    """In a process of its own: the peak of a second run, over what the process held before it."""
    code = f"""
import numpy as np, psutil, threading, time, jaxepi
from jaxepi.engine.memory import release_freed_memory
run = lambda: jaxepi.tune({PLANNER!r}, policy={{"lockdown": (0, 0.7)}}, vary={{"vsl": np.linspace(10, 22, 64)}},
                          pieces=np.linspace(0, 365, {pieces}), progress=False)
run(), release_freed_memory()
process, thread = psutil.Process(), threading.Thread(target=run)
peak = before = process.memory_info().rss
started = time.perf_counter()
thread.start()
while thread.is_alive():
    peak = max(peak, process.memory_info().rss)
    time.sleep(0.005)
print(peak - before, time.perf_counter() - started)
"""
    return [float(x) for x in subprocess.check_output([sys.executable, "-c", code], stderr=subprocess.DEVNULL).split()]


def main():
    begin("Planners: Alvarez, Argente and Lippi's lockdown for 256 values of a life")
    against_ipopt("weekly", 7, 52, None)
    against_ipopt("daily", 1, 365, "8")
    (few, brief), (many, long) = memory(200), memory(2000)
    report(
        "memory of 64 cells, 200 and 2,000 pieces",
        f"{few / 1e6:.0f} and {many / 1e6:.0f} MB, {many / few:.1f} times",
        "10",
    )
    report("their time", f"{brief:.1f} and {long:.1f} s")


if __name__ == "__main__":
    main()
