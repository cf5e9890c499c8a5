"""`jaxepi check`: a short run of each verb, against an exact value and against the CPU."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from jaxepi.engine import hardware
from jaxepi.modelling.model import Model, Objective
from jaxepi.verbs import bifurcations, cycles, fit, simulate, stability, tune, welfare

_TOLERANCE = 1e-7
"""The relative error at which a check still passes."""
_SEARCH_TOLERANCE = 1e-6
"""The same for what an optimiser finds."""

STOCK = Model(
    "stock",
    {"x": 0.5},
    {"u": 0.0, "a": 1.0},
    lambda z, p: {"x": p.u - z.x},
    objectives={"net": Objective(lambda z, p: p.a * z.x - p.u**2 / 2, horizon=1)},
    policies={"u": 0},
)
"""Effort u builds a stock x that decays. A unit of the stock at time t is worth a (1 - exp(t - 1))."""
DECAY = Model("decay", {"x": 8.0}, {"rate": 1.0}, lambda z, p: {"x": -p.rate * z.x})
HOPF = Model(
    "hopf",
    {"x": 0.5, "y": 0.0},
    {"mu": 1.0, "threshold": 0.0, "omega": 2.0},
    lambda z, p: {
        "x": (p.mu - p.threshold - z.x**2 - z.y**2) * z.x - p.omega * z.y,
        "y": (p.mu - p.threshold - z.x**2 - z.y**2) * z.y + p.omega * z.x,
    },
    equilibria={"origin": lambda p: {"x": 0.0, "y": 0.0}},
)
"""The normal form of a Hopf bifurcation."""


@dataclass(frozen=True)
class CheckResult:
    name: str
    cells: int
    tolerance: float
    error: float
    seconds: float
    difference: float | None = None
    cpu_seconds: float | None = None

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance and (self.difference is None or self.difference <= self.tolerance)

    def __str__(self) -> str:
        verdict, rate = "ok" if self.passed else "FAILED", self.cells / self.seconds
        line = f"{verdict:7}{self.name:18}{rate:>13,.0f} cells/s   error {self.error:.0e}"
        if self.cpu_seconds is None:
            return line
        return f"{line}   off the CPU by {self.difference:.0e}   speed-up {self.cpu_seconds / self.seconds:.1f}"


def _spectra(device: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The product of the endemic eigenvalues of `predator_prey` is the determinant of the paper's eq 12."""
    vary = {"beta": np.linspace(2, 26, 1024), "kappa": np.linspace(10, 20, 1024)}
    d = stability(
        "predator_prey",
        vary=vary,
        equilibria=["endemic"],
        keep=["eigenvalue_real", "eigenvalue_imag"],
        device=device,
        progress=False,
    )
    product = (d["eigenvalue_real"] + 1j * d["eigenvalue_imag"]).prod(["mode", "equilibrium"], skipna=False).real
    return product, d["beta"] * (d["kappa"] - 1.3) * 0.3 / (1.5 * d["kappa"] - 1.3 * 1.2)


def _paths(device: str) -> tuple[xr.DataArray, xr.DataArray]:
    """Prevalence in `altruism` is logistic."""
    vary = {"lockdown": np.linspace(0, 0.55, 512), "init_x": np.geomspace(1e-6, 0.9, 512)}
    d = simulate("altruism", vary=vary, until=3, keep=["x_final"], device=device, progress=False)
    spread = 14.94 * (1 - d["lockdown"])
    steady = 1 - 6 / spread
    return d["x_final"], steady / (1 + (steady / d["init_x"] - 1) * np.exp(-3 * (spread - 6)))


def _gradients(device: str) -> tuple[xr.DataArray, xr.DataArray]:
    """With log utility, welfare gains (1 - alpha) / theta for each unit of log productivity."""
    vary = {"lockdown": np.linspace(0, 0.9, 128), "tfp": np.linspace(0.5, 2, 128)}
    d = welfare("altruism", vary=vary, wrt=["tfp"], device=device, progress=False)
    return d["dwelfare_dtfp"], 50 / d["tfp"]


def _saddle_paths(device: str) -> tuple[xr.DataArray, xr.DataArray]:
    """Households in `feedback` consume a fixed share of output."""
    vary = {"gamma": np.linspace(0, 2, 64), "init_k": np.geomspace(0.01, 10, 64)}
    d = simulate("feedback", vary=vary, times=[0], until=1, keep=["c"], device=device, progress=False)
    return d["c"].isel(time=0), (1 - 0.99 * 0.33) * d["init_k"] ** 0.33 / 0.33


def _optima(device: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The best effort is the mean worth of the stock."""
    d = tune(STOCK, policy={"u": (0, 1)}, vary={"a": "0.5:1.5:4096"}, keep="u", device=device, progress=False)
    return d["u"], d["a"] / math.e


def _estimates(device: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The errors are at right angles to the path's derivative in the rate, so least squares finds the true one."""
    rates, times = np.linspace(0.2, 0.8, 256), np.array([1.0, 2.0])
    paths = 8 * np.exp(-np.outer(rates, times))
    seen = paths + 0.01 * (times * paths)[:, ::-1] * [1, -1]
    data = {"region": np.repeat(np.arange(len(rates)), 2), "time": np.tile(times, len(rates)), "x": seen.ravel()}
    d = fit(DECAY, data=data, estimate={"rate": (0, 2)}, keep="rate", device=device, progress=False)
    return d["rate"], d["rate"].copy(data=rates)


def _hopf_points(device: str) -> tuple[xr.DataArray, xr.DataArray]:
    d = bifurcations(HOPF, along={"mu": (-1, 1)}, vary={"threshold": "0.1:0.7:4096"}, device=device, progress=False)
    return d["mu"].isel(event=0), d["threshold"]


def _amplitudes(device: str) -> tuple[xr.DataArray, xr.DataArray]:
    d = cycles(HOPF, vary={"mu": "0.2:1:128"}, keep="x_max", device=device, progress=False)
    return d["x_max"], d["mu"] ** 0.5


def device_to_check(device: str) -> str:
    return "gpu" if hardware.select(device)[0].is_gpu else "cpu"


def _warm(
    case: Callable[[str], tuple[xr.DataArray, xr.DataArray]], device: str
) -> tuple[xr.DataArray, xr.DataArray, float]:
    case(device)
    started = time.perf_counter()
    return *case(device), time.perf_counter() - started


def _gap(a: xr.DataArray, b: xr.DataArray) -> float:
    return float(abs(a / b - 1).max(skipna=False))


def checks(device: str) -> Iterator[CheckResult]:
    cases = {
        "eigenvalues": (_spectra, _TOLERANCE),
        "paths": (_paths, _TOLERANCE),
        "welfare gradients": (_gradients, _TOLERANCE),
        "saddle paths": (_saddle_paths, _TOLERANCE),
        "optimal policies": (_optima, _SEARCH_TOLERANCE),
        "estimates": (_estimates, _SEARCH_TOLERANCE),
        "Hopf points": (_hopf_points, _TOLERANCE),
        "cycles": (_amplitudes, _TOLERANCE),
    }
    for name, (case, tolerance) in cases.items():
        values, exact, seconds = _warm(case, device)
        result = CheckResult(name, values.size, tolerance, _gap(values, exact), seconds)
        if device != "cpu":
            on_cpu, _, cpu_seconds = _warm(case, "cpu")
            result = replace(result, difference=_gap(values, on_cpu), cpu_seconds=cpu_seconds)
        yield result
