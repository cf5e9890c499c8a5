"""Bartolini, Magris and Stel (2022). Its figures 1 to 3 show data, not the model."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxepi.figures import canvas, plot, style
from jaxepi.papers.findings import Paper, lines
from jaxepi.verbs import bifurcations, simulate, stability, tune

MODEL = "feedback"


def reproduce(paper: Paper) -> None:
    steady = stability(MODEL).sel(equilibrium="endemic")
    by_eq_12 = f"{0.99 ** (0.33 / 0.67) * 0.5 ** (1.33 / 0.67) / 0.33:.4f}"
    paper.number("steady R", steady["R"], 0.25, "0.25", note="by eq 11")
    paper.number("steady openness", steady["openness"], 0.5, "0.5", note="by eq 11")
    paper.number("steady k", steady["k"], 0.350095770489, "0.3501", note="by eq 12")
    paper.number("steady c", steady["c"], 0.721516627702, by_eq_12, note="by eq 12, which breaks the budget constraint")
    paper.number("unstable root", steady["eigenvalue_real"][0], 3.06091215182)
    paper.number("stable economic root", steady["eigenvalue_real"][3], 0.33)
    paper.number("imaginary part of the epidemic roots", steady["eigenvalue_imag"][1], 0.661437827766)

    point = bifurcations(MODEL, along={"gamma": (1, 8)}, diagram=False).isel(event=0)
    paper.number("Neimark-Sacker point: gamma", point["gamma"], 4, "4", note="1/b")
    paper.number("its angle", point["frequency"], 1.31811607165)
    paper.number("its coefficient", point["lyapunov"], 0, note="degenerate: no isolated closed curve is born")
    paper.number(
        "openness there", point["openness"], 1 / 3, f"{0.67 / 1.67:.4f}", note="section 6 has theta in place of a"
    )

    tax = tune(MODEL, policy={"tau": (0, 1)}, objective="deaths")
    paper.number("optimal tax", tax["tau"], 0.67, "0.67", 1e-6, "1 - theta")
    best = tune(MODEL, policy={"gamma": (0, 4)}, points={"v": [3, 1], "psi": [50, 7]})
    paper.number("trade-off optimum at our v 3, psi 50", best["gamma"][0], 3.15400156107, tolerance=1e-6)
    paper.number("its welfare", best["welfare"][0], 0.368856754659)
    paper.number(
        "trade-off optimum at v 1, psi 7", best["gamma"][1], 0, note="the stationary point, 1.33216, is a minimum"
    )

    paper.figure(
        "4", _polynomial(steady), "Figure 4: the economy's characteristic polynomial, with a root on each side of 1."
    )
    regimes = stability(MODEL, vary={"a": np.linspace(0, 0.99, 300), "gamma": np.linspace(0.01, 8, 300)})
    paper.figure("5", plot(regimes), "Figure 5: the trace is a, and the determinant gamma / 4.")
    paper.figure(
        "paths", lines([simulate(MODEL, until=20)], ["R", "openness"]), "The unnumbered figures, from our start."
    )
    taxed = stability(MODEL, vary={"tau": np.linspace(0, 0.999, 300)}).sel(equilibrium="endemic")
    taxed["G"] = (taxed["tau"] * taxed["y"]).assign_attrs(long_name="health spending", symbol="G")
    paper.figure("6", lines([taxed], ["G"], "tau"), "Figure 6: the Laffer curve, with its top at 1 - theta.")


def _polynomial(steady: xr.Dataset) -> Figure:
    figure, [[axes]] = canvas.panels(height=3.2)
    roots, x = steady["eigenvalue_real"].values[[0, 3]], np.linspace(-0.3, 3.7, 200)
    axes.axhline(0, color=style.GREY, lw=0.8)
    axes.axvline(1, color=style.GREY, lw=0.8, ls=":")
    axes.plot(x, (x - roots[0]) * (x - roots[1]), color=style.BLUE)
    axes.plot(roots, [0, 0], "o", mfc="white", mec=style.INK)
    axes.set(xlabel=r"$\mu$", ylabel=r"$P_1(\mu)$")
    return canvas.finished(figure, ())
