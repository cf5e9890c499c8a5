"""The 2020 preprint. Its figures 1 and 2 show data, not the model."""

import numpy as np

from jaxepi.figures import plot
from jaxepi.papers.findings import Paper, lines
from jaxepi.verbs import bifurcations, cycles, simulate, stability

MODEL = "predator_prey"
HOPF = 348 / 13
"""The value of beta at the Hopf point."""
_CASES = {"a": (3.0, 1.5), "b": (0.6, 0.8), "c": (3.0, 0.8), "d": (0.6, 1.5)}
"""The kappa and theta of each panel."""


def reproduce(paper: Paper) -> None:
    steady = stability(MODEL)
    paper.number("E2: y", steady["y"].sel(equilibrium="healthy"), 1 / 1.2, "0.8333")
    paper.number("E3: y", steady["y"].sel(equilibrium="endemic"), 145 / 224, "0.6473")
    paper.number("E3: i", steady["i"].sel(equilibrium="endemic"), 5 / 224, "0.0223")
    paper.number("E4: i", steady["i"].sel(equilibrium="collapse"), 1 / 1.3, "0.7692")

    hopf = bifurcations(MODEL, along={"beta": (20, 35)}, vary={"saturation": [0, 1]}).isel(event=0)
    paper.number("Hopf point: beta", hopf["beta"][0], HOPF, "26.7692")
    paper.number("Hopf point: frequency", hopf["frequency"][0], 2.28001951987)
    paper.number("first Lyapunov coefficient", hopf["lyapunov"][0], 0, note="a centre: no limit cycle is born")
    paper.number("saturation 1, Hopf point: beta", hopf["beta"][1], 28.0655861579, note="our own case of eq 4")
    paper.number("saturation 1, first Lyapunov coefficient", hopf["lyapunov"][1], -4.47256256834)
    cycle = cycles(MODEL, fix={"saturation": 1, "beta": 29})
    paper.number("saturation 1, beta 29: period", cycle["period"], 3.0622862034)
    paper.number("saturation 1, beta 29: multiplier", cycle["multiplier_real"][1], 0.9290315919)
    stated = simulate(MODEL, fix={"init_i": 0.1})
    paper.number(
        "blow-up time from (0.8, 0.1)", stated["blowup_time"], 0.2542044803, note="the stated start of figure 4"
    )

    starts = {"init_y": [0.15, 0.5, 1.0], "init_i": [0.05, 0.35, 0.6]}
    for label, (kappa, theta) in _CASES.items():
        paths = simulate(
            MODEL, vary=starts, fix={"kappa": kappa, "theta": theta, "beta": 1}, times=np.linspace(0, 30, 3001)
        )
        # Paths that blow up are shown until prevalence reaches 1.
        paths["i"] = paths["i"].where(paths["i"] < 1)
        paper.figure(
            f"3{label}",
            plot(paths, kind="phase"),
            f"Figure 3{label}, with our values: beta 1, kappa {kappa}, theta {theta}.",
        )
    for labels, beta in (("ab", 26), ("cd", HOPF)):
        path = simulate(MODEL, fix={"beta": beta}, times=np.linspace(0, 150, 15001))
        caption = f"beta {beta:.4f}, from (0.8, 0.01). That start is our guess: the stated one blows up."
        paper.figure(f"4{labels[0]}", lines([path], ["y", "i"]), f"Figure 4{labels[0]}: {caption}")
        paper.figure(f"4{labels[1]}", plot(path, kind="phase"), f"Figure 4{labels[1]}: {caption}")
