"""Bosi, Camacho and Desmarchelier (2021)."""

import numpy as np
import xarray as xr

from jaxepi.papers.findings import Paper, lines
from jaxepi.verbs import simulate, stability, tune, welfare

POLICY = {"lockdown": (0, 1)}
_DEMOGRAPHY = {"m": 0.0019306, "n": 0.0046574}
"""The mortality of infectives and the growth of the population, where the paper has them."""
_PRE_EPIDEMIC_CAPITAL = 56.1182062170
_HORIZON = "the printed value fits a horizon of 60 quarters, which is our guess"


def reproduce(paper: Paper) -> None:
    _epidemic(paper)
    _ramsey(paper)
    _discounted(paper)
    _growth(paper)


def _epidemic(paper: Paper) -> None:
    steady = stability("altruism", fix=_DEMOGRAPHY).sel(equilibrium="endemic")
    paper.number(
        "eradication lockdown, with births and deaths", steady["eradication_lockdown"], 0.598316317701, "59.83%"
    )
    paper.number("endemic share there", steady["x"], 0.397551466365, "39.76%")
    steady = stability("altruism", vary={"lockdown": [0, 0.594]}).sel(equilibrium="endemic")
    paper.number("eradication lockdown", steady["eradication_lockdown"][0], 0.598393574297)
    paper.number("transmission rate mu", steady["mu"][0], 14.94, "14.94")
    paper.number("endemic share without lockdown", steady["x"][0], 1 - 1 / 2.49, "59.8%")
    paper.number("endemic consumption", steady["c"][0], 1 / 2.49, "0.4016")
    paper.number("endemic share at lockdown 59.4%", steady["x"][1], 1 - 1 / (2.49 * 0.406), "1.08%")
    columns = [
        simulate("altruism", points={"scenario": [f"lockdown {k}/3"], "lockdown": [k / 3]}, fix=_DEMOGRAPHY, until=4)
        for k in (1, 2)
    ]
    paper.figure("1", lines(columns, ["x"]), "Figure 1: below and above the eradication lockdown.")


def _ramsey(paper: Paper) -> None:
    best = tune("altruism", policy=POLICY, objective="ramsey", vary={"alpha": np.arange(100) / 100})
    for alpha, reference in ((0.1, 0.0), (0.25, 0.330309269251), (0.5, 0.454343466653), (0.75, 0.497415644386)):
        paper.number(f"Ramsey optimum at alpha {alpha}", best["lockdown"].sel(alpha=alpha), reference, tolerance=1e-6)
    paper.figure("2", lines([best], ["lockdown", "welfare"], "alpha"), "Figure 2: the Ramsey criterion.")


def _optima(model: str, **fix: float) -> xr.Dataset:
    """For the selfish economy, the benchmark, and the longer illness."""
    return tune(model, policy=POLICY, points={"alpha": [0, 0.5, 0.5], "r": [6, 6, 3]}, fix=fix)


def _scenarios(model: str, best: xr.Dataset, **fix: float) -> list[xr.Dataset]:
    """The paper's two comparisons, each economy under its own optimal lockdown."""
    table = {name: best[name].values for name in ("alpha", "r", "lockdown")}
    paths = simulate(model, points=table, fix=fix, times=np.linspace(0, 120, 1201))
    comparisons = (([1, 0], ["altruistic", "selfish"]), ([1, 2], ["two weeks ill", "a month ill"]))
    return [paths.isel(point=own).assign_coords(scenario=("point", names)) for own, names in comparisons]


def _discounted(paper: Paper) -> None:
    best = _optima("altruism")
    paper.number("discounted optimum", best["lockdown"][1], 0.597544257397, "59.4%", 1e-6, _HORIZON)
    paper.number("its welfare", best["welfare"][1], -45.6575628194)
    paper.number("welfare at lockdown 59.4%", welfare("altruism", fix={"lockdown": 0.594})["welfare"], -45.84887941)
    paper.number("discounted optimum at r 3", best["lockdown"][2], 0.596155291513, "58.9%", 1e-6, _HORIZON)
    paper.number(
        "discounted optimum at alpha 0", best["lockdown"][0], 0.429804224203, "0", 1e-6, "welfare is very flat"
    )
    paper.number("its welfare", best["welfare"][0], -90.4225441304)
    paper.number("c(0) without lockdown", simulate("altruism", fix={"lockdown": 0})["c"][0], 0.999, "0.999")
    paper.figure("3", lines(_scenarios("altruism", best), ["x", "c"]), "Figure 3, at the corrected optima.")


def _growth(paper: Paper) -> None:
    model = "altruism_growth"
    steady = stability(model).sel(equilibrium="endemic")
    paper.number("growth: endemic k", steady["k"], 22.5374322157, "22.537")
    paper.number("growth: endemic c", steady["c"], 1.25042181419, "1.2504")
    paper.number("growth: unstable root", steady["eigenvalue_real"][0], 0.034430326332)
    paper.number("growth: stable economic root", steady["eigenvalue_real"][1], -0.024430326332)
    start = simulate(model, vary={"init_k": [1, _PRE_EPIDEMIC_CAPITAL], "lockdown": [0, 0.594]})["c"].sel(time=0)
    for k, references in enumerate(((0.22998523628, 0.21982652895), (2.26220520908, 2.24996322295))):
        for c, reference in zip(start[k], references, strict=True):
            paper.number(
                f"growth: c(0) from k {float(c['init_k']):.5g} at lockdown {float(c['lockdown'])}", c, reference
            )
    poor, rich = _optima(model), _optima(model, init_k=_PRE_EPIDEMIC_CAPITAL)
    paper.number("growth: optimum", poor["lockdown"][1], 0.5974861280, "59.4%", 1e-6)
    paper.number("its welfare", poor["welfare"][1], -4.584493248)
    paper.number("growth: optimum at alpha 0", poor["lockdown"][0], 0.1261841512, "0", 5e-6)
    paper.number("its welfare", poor["welfare"][0], -7.628590782)
    paper.number("growth: optimum from k 56.118", rich["lockdown"][1], 0.5978489051, tolerance=1e-6)
    paper.number("its welfare", rich["welfare"][1], 20.88058804)
    paper.figure(
        "4", lines(_scenarios(model, poor), ["x", "k", "c"]), "Figure 4 from the stated k0 = 1: capital rises."
    )
    falling = lines(_scenarios(model, rich, init_k=_PRE_EPIDEMIC_CAPITAL), ["x", "k", "c"])
    paper.figure("4-rich", falling, "Figure 4 from the pre-epidemic stock, our guess: capital falls, as in the text.")
