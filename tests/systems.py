"""Small models whose answers are known exactly, written as their authors would write them."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from support import ROOT

import jaxepi
from jaxepi import Objective, Parameter

COUNT = "[0, inf)"
N = 1e7


def counts(**values):
    return {name: Parameter(value, COUNT) for name, value in values.items()}


def sir_infections(z, p):
    return p.R0 * (p.gamma + p.mu) * z.S * z.I / (z.S + z.I + z.R)


def sir_field(z, p):
    new = sir_infections(z, p)
    return {
        "S": p.mu * (z.I + z.R) - new,
        "I": new - (p.gamma + p.mu) * z.I,
        "R": p.gamma * z.I - p.mu * z.R,
    }


def sir(mu, **more):
    """In head counts. With births S = N / R0 is endemic. Without, every state with I = 0 is at rest."""
    parameters = {"R0": 2.5, "gamma": 0.1, "mu": Parameter(mu, COUNT)}
    return jaxepi.Model("sir", counts(S=N - 1, I=1.0, R=0.0), parameters, sir_field, **more)


SIR_NAMES = {"infected": "I", "incidence": lambda z, p: {"I": sir_infections(z, p)}, "max_equilibria": 2}
SIR = sir(
    1 / 25550,
    **SIR_NAMES,
    objectives={"steady": jaxepi.Objective(lambda z, p: -z.I / N, at=("endemic", "disease_free"))},
)

BRUSSELATOR_FILE = """
import jaxepi

def field(z, p):
    return {"x": p.a - (p.b + 1) * z.x + z.x**2 * z.y, "y": p.b * z.x - z.x**2 * z.y}

model = jaxepi.Model(name="brusselator", states={"x": 1.0, "y": 1.0}, parameters={"a": 1.0, "b": 2.0}, field=field)
"""


def brusselator_field(z, p):
    return {"x": p.a - (p.b + 1) * z.x + z.x**2 * z.y, "y": p.b * z.x - z.x**2 * z.y}


BRUSSELATOR = jaxepi.Model("brusselator", {"x": 1.0, "y": 1.0}, {"a": 1.0, "b": 2.0}, brusselator_field)
LOGISTIC_MAP = jaxepi.Model(
    name="logistic",
    states={"x": 0.3},
    parameters={"r": 2.5},
    step=lambda z, p: {"x": p.r * z.x * (1 - z.x)},
    objectives={"total": jaxepi.Objective(lambda z, p: z.x, discount=lambda p: 0.9)},
)


@dataclass(frozen=True)
class Compartments:
    """The susceptible X0 fall ill into X1, and pass through a random network of stages back to X0."""

    outflow: np.ndarray
    """dX/dt = (new infections into the first stage) - outflow @ X, for all stages but X0."""
    infectivity: np.ndarray
    n_infected: int

    @classmethod
    def random(cls, seed):
        random = np.random.default_rng(seed)
        stages = int(random.integers(2, 7))
        n_infected = int(random.integers(1, stages))
        rates = 10 ** np.where(np.arange(stages) < n_infected, *random.uniform([[-1], [-3]], [[0], [-1]], (2, stages)))
        shares = np.tril(random.random((stages + 1, stages)) * (random.random((stages + 1, stages)) < 0.4), -1)
        shares[np.arange(stages) + 1, np.arange(stages)] += 1
        outflow = (np.eye(stages) - (shares / shares.sum(axis=0))[:-1]) * rates
        infectivity = random.uniform(0.1, 1, stages) * (np.arange(stages) < n_infected)
        return cls(outflow, infectivity / (infectivity @ np.linalg.inv(outflow)[:, 0]), n_infected)

    @property
    def size(self):
        return len(self.outflow) + 1

    def field(self, x, R0):
        new, leaving = R0 * x[0] * (self.infectivity @ x[1:]) / x.sum(), self.outflow @ x[1:]
        return jnp.append(leaving.sum() - new, new * np.eye(len(leaving))[0] - leaving)

    def equilibria(self, R0):
        """Disease-free and endemic."""
        durations = np.linalg.inv(self.outflow)[:, 0]
        return N * np.eye(self.size)[0], N * jnp.append(1 / R0, (1 - 1 / R0) * durations / durations.sum())

    def written(self, units=1.0, tempo=1.0, order=None, eliminated=False, as_array=False, closed=False):
        """The same model in another form, and a function that reads a result's states back in the original one."""
        size, units = self.size, np.broadcast_to(units, self.size)
        kept = [k for k in (range(size) if order is None else order) if not (eliminated and k == size - 1)]
        blocks = {f"X{k}": k for k in kept}
        if as_array:
            blocks = {"S": 0, "sick": np.arange(1, self.n_infected + 1), "immune": np.arange(self.n_infected + 1, size)}

        def named(x):
            return {name: (x * units)[k] for name, k in blocks.items()}

        def whole(z):
            x = jnp.zeros(size)
            for name, k in blocks.items():
                x = x.at[k].set(z[name] / units[k])
            return x.at[-1].set(N - x.sum()) if eliminated else x

        def read(result):
            x = np.zeros((*result.exists.shape, size))
            for name, k in blocks.items():
                x[..., k] = result[name].values / units[k]
            x[..., -1] = N - x.sum(axis=-1) if eliminated else x[..., -1]
            return x

        def incidence(z, p):
            x, first = whole(z), "sick" if as_array else "X1"
            new = tempo * p.R0 * x[0] * (self.infectivity @ x[1:]) / x.sum()
            return {first: named(new * np.eye(size)[1])[first]}

        forms = {
            "disease_free": lambda p: named(self.equilibria(p.R0)[0]),
            "endemic": jaxepi.Equilibrium(lambda p: named(self.equilibria(p.R0)[1]), lambda p: p.R0 - 1),
        }
        model = jaxepi.Model(
            "compartments",
            counts(**named(np.append([N - 10, 10], np.zeros(size - 2)))),
            {"R0": 2.0},
            lambda z, p: named(tempo * self.field(whole(z), p.R0)),
            infected="sick" if as_array else [f"X{k + 1}" for k in range(self.n_infected)],
            incidence=incidence,
            equilibria=forms if closed else None,
            max_equilibria=2,
        )
        return model, read


def age_groups(groups, **more):
    """SIS with a contact matrix. Its rows sum to 1, so R0 = beta and prevalence is 1 - 1 / beta in each group."""
    contacts = 1 + 3 * np.eye(groups) + np.roll(np.eye(groups), 1, axis=1)
    return jaxepi.Model(
        "groups",
        {"I": Parameter(np.full(groups, 0.01), "[0, 1]", "infective", "I", dims=("age",))},
        {
            "beta": Parameter(np.full(groups, 2.0), COUNT, dims="age"),
            "contacts": Parameter(contacts / contacts.sum(axis=1)[0], COUNT, dims=("age", "other_age")),
            "gamma": 1.0,
        },
        lambda z, p: {"I": p.beta * (1 - z.I) * (p.contacts @ z.I) - p.gamma * z.I},
        infected="I",
        incidence=lambda z, p: {"I": p.beta * (1 - z.I) * (p.contacts @ z.I)},
        max_equilibria=2,
        **more,
    )


def _pumping(z, p):
    return -((p.u - p.wanted) ** 2) / 2


TANK = jaxepi.Model(
    "tank",
    {"x": 0.0},
    {"u": 0.0, "wanted": 0.8, "r": 0.3, "T": 4.0, "worth": 0.0},
    lambda z, p: {"x": p.u},
    observables={"room": lambda z, p: 5 - z.x - p.u},
    objectives={
        "pumping": jaxepi.Objective(
            _pumping, discount=lambda p: p.r, horizon=lambda p: p.T, terminal=lambda z, p: p.worth * z.x
        )
    },
    policies={"u": 0.0},
)
"""It fills at the rate u, which is best at `wanted`. Its schedules under limits have closed forms."""


FLU_FILE = f"{ROOT}/examples/boarding_school.py"
FLU = jaxepi.get_model(FLU_FILE)
DAYS, IN_BED = np.arange(1, 15.0), np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])


def flu_by_scipy(beta, gamma, first=1.0):
    """S and I on `DAYS`."""

    def field(time, y):
        return [-beta * y[0] * y[1] / 763, (beta * y[0] / 763 - gamma) * y[1]]

    return solve_ivp(field, (0, 14), [762, first], "DOP853", DAYS, rtol=1e-12, atol=1e-12).y


# Assets have a unit root, so the steady states form a line.
OPEN_ECONOMY = jaxepi.Model(
    "open_economy",
    {"a": 0.0, "y": 0.8, "c": Parameter(1.0, "(0, inf)")},
    {"r": 0.04},
    step=lambda z, p: {"a": (1 + p.r) * z.a + z.y - z.c, "y": 1 + 0.5 * (z.y - 1), "c": z.c},
    jump="c",
    equilibria={"no_assets": lambda p: {"a": 0.0, "y": 1.0, "c": 1.0}},
    objectives={"utility": Objective(lambda z, p: jnp.log(z.c), discount=lambda p: 0.96)},
)


# Its best policy is arccos(1/3) / 3.
HILL = jaxepi.Model(
    "hill",
    {"x": 0.5},
    {"u": Parameter(0.1, "[0, 1]")},
    lambda z, p: {"x": p.u - z.x},
    equilibria={"rest": lambda p: {"x": p.u}},
    objectives={"steady": jaxepi.Objective(lambda z, p: 5 + jnp.sin(3 * z.x) - z.x, at=("rest",))},
)
