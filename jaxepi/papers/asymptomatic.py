"""Desmarchelier, Jaoul-Grammare, Morel and Pham (2022)."""

from types import SimpleNamespace

import jax

from jaxepi.categories import Kind
from jaxepi.figures import plot
from jaxepi.modelling.model import Model, NamedValues, Parameter
from jaxepi.models.asymptomatic import asymptomatic, empathy, endemic, field
from jaxepi.papers.findings import Paper
from jaxepi.verbs import bifurcations, cycles, stability

MODEL = "asymptomatic"
HOPF_ETA = 3.8829904279
"""The empathy at which the endemic equilibrium has its Hopf point."""
_COORDINATES = ("mu", "k", "l")


def _papers_coordinates(z: dict[str, object], p: NamedValues) -> dict[str, object]:
    return {name: asymptomatic.observables[name].function(SimpleNamespace(**z), p) for name in _COORDINATES}


def _papers_field(z: NamedValues, p: NamedValues) -> dict[str, object]:
    i = (1 - z.l / (1 - p.lockdown)) / (1 - p.a)
    own = {"c": (i ** empathy(p) / z.mu) ** (1 / p.epsilon), "h": z.k * z.l, "i": i}
    return jax.jvp(lambda own: _papers_coordinates(own, p), (own,), (field(SimpleNamespace(**own), p),))[1]


_IN_PAPERS_COORDINATES = Model(
    name="asymptomatic_in_mu_k_l",
    states={name: Parameter(value, "(0, inf)") for name, value in zip(_COORDINATES, (1.5e-4, 3.5, 0.83), strict=True)},
    parameters={name: entry for name, entry in asymptomatic.parameters.items() if not name.startswith("init_")},
    field=_papers_field,
    jump="mu",
    equilibria={"endemic": lambda p: _papers_coordinates(endemic(p), p)},
)


def reproduce(paper: Paper) -> None:
    steady = stability(MODEL, fix={"eta": HOPF_ETA}, wrt=["lockdown"]).sel(equilibrium="endemic")
    paper.number("endemic k", steady["k"], 3.49268096034, "3.4927")
    paper.number("endemic l", steady["l"], 0.829085438412, "0.82909")
    paper.number("endemic c", steady["c"], 0.916981459659, "0.91699")
    paper.number("endemic i", steady["i"], 0.0984924466497, "0.098486")
    paper.number("R0", steady["R0"], 1.0218506093, "1.0219")
    mu = 0.916981459659**-2 * 0.0984924466497**HOPF_ETA
    paper.number(
        "mu at the Hopf point", steady["mu"], mu, "1.4674e-4", note="the printed value follows from the rounded i"
    )
    paper.number("real root at the Hopf point", steady["eigenvalue_real"][0], 0.0231487771568, "0.0231487")
    paper.number("elasticity of l in the lockdown (eq 31)", 0.1 * steady["dl_dlockdown"] / steady["l"], 0.2895589126)
    paper.number("elasticity of i in the lockdown (eq 32)", 0.1 * steady["di_dlockdown"] / steady["i"], -4.68436488684)

    along = {"eta": (3, 4.5)}
    hopf = bifurcations(MODEL, along=along, diagram=False).isel(event=0)
    paper.number("Hopf point: eta", hopf["eta"], HOPF_ETA, "3.8830")
    paper.number("Hopf point: frequency", hopf["frequency"], 0.0491251652601, "0.0491253")
    paper.number("first Lyapunov coefficient in (c, h, i)", hopf["lyapunov"], -1.23018372439e-2)
    theirs = bifurcations(_IN_PAPERS_COORDINATES, along=along, diagram=False).isel(event=0)
    paper.number("first Lyapunov coefficient in (mu, k, l)", theirs["lyapunov"], -8.42916669357e-3, "-8.42896e-3")

    plane = bifurcations(MODEL, along={"lockdown": (0.08, 0.14), "eta": (2.5, 5)})
    for kind, name, lockdown, eta in (
        (Kind.BOGDANOV_TAKENS, "Bogdanov-Takens", 0.119245032681, 3.43137254902),
        (Kind.BAUTIN, "Bautin", 0.110148871354, 3.61987376273),
    ):
        point = plane.isel(event=int((plane["kind"].values == kind).argmax()))
        paper.number(f"{name} point: lockdown", point["lockdown"], lockdown)
        paper.number(f"{name} point: eta", point["eta"], eta)
    free = stability(MODEL, fix={"eta": HOPF_ETA, "lockdown": 0.2}).sel(equilibrium="disease_free")
    paper.number(
        "disease-free k at lockdown 0.2", free["k"], 1.09735835038, "3.4927", note="eq 22 does not hold at i = 0"
    )

    cycle = cycles(MODEL, fix={"eta": 3.9}, orbit=200)
    paper.number("cycle at eta 3.9: period", cycle["period"], 125.7319563545)
    paper.number("its unstable multiplier", cycle["multiplier_real"][0], 19.531163094, note="the cycle is a saddle")
    paper.number("its stable multiplier", cycle["multiplier_real"][2], 0.93637365835)
    shown = cycle.assign_attrs(states=" ".join(_COORDINATES))
    paper.figure("1", plot(shown), "Figure 1: the cycle in the paper's coordinates, at our choice of eta, 3.9.")
    paper.figure(
        "curves", plot(plane), "Not in the paper: the curves on which its Hopf and Bogdanov-Takens points lie."
    )
