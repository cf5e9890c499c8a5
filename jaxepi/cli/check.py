"""`jaxepi check`: a short run of each kind of kernel, against an exact value and against the CPU."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from jaxepi.engine import hardware
from jaxepi.verbs import simulate, stability, welfare

_TOLERANCE = 1e-7
"""The relative error at which a check still passes."""


@dataclass(frozen=True)
class CheckResult:
    name: str
    cells: int
    error: float
    seconds: float
    difference: float | None = None
    cpu_seconds: float | None = None

    @property
    def passed(self) -> bool:
        return self.error <= _TOLERANCE and (self.difference is None or self.difference <= _TOLERANCE)

    def __str__(self) -> str:
        verdict, rate = "ok" if self.passed else "FAILED", self.cells / self.seconds
        line = f"{verdict:7}{self.name:18}{rate:>13,.0f} cells/s   error {self.error:.0e}"
        if self.cpu_seconds is None:
            return line
        return f"{line}   off the CPU by {self.difference:.0e}   speed-up {self.cpu_seconds / self.seconds:.1f}"


def _spectra(device: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The product of the endemic roots of `predator_prey` is the determinant of the paper's eq 12."""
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
    cases = {"eigenvalues": _spectra, "paths": _paths, "welfare gradients": _gradients, "saddle paths": _saddle_paths}
    for name, case in cases.items():
        values, exact, seconds = _warm(case, device)
        if device == "cpu":
            yield CheckResult(name, values.size, _gap(values, exact), seconds)
        else:
            on_cpu, _, cpu_seconds = _warm(case, "cpu")
            yield CheckResult(name, values.size, _gap(values, exact), seconds, _gap(values, on_cpu), cpu_seconds)
