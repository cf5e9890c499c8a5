"""The verbs. Each signature is at once the Python function, the subcommand's flags and a sweep file's options.

Nothing heavy is imported here, so that `--help` is quick.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Unpack

from jaxepi.inputs import defaults
from jaxepi.inputs.docstrings import document
from jaxepi.inputs.numbers import count, non_negative, number, positive
from jaxepi.inputs.options import (
    ByName,
    Names,
    Option,
    Shared,
    anything,
    boolean,
    by_column,
    by_name,
    choice,
    dates,
    decimal_mark,
    declared,
    distributions,
    format_of_dates,
    name_list,
    ranges,
    share,
    start_times,
    steps,
    text,
    wanted_rows,
)
from jaxepi.modelling.model import Model

if TYPE_CHECKING:
    from xarray import Dataset

    from jaxepi.requests.replay import Source
    from jaxepi.requests.study import CostEstimate, Study
else:
    Dataset = object

ObjectiveName = Annotated[str | None, Option(text, "What to maximise.", "NAME", unset="the model's first objective")]
Derivatives = Annotated[Names, name_list("Parameters to differentiate by.")]
EquilibriumNames = Annotated[Names, name_list("The equilibria to report.", unset="all")]
ScheduleOption = Annotated[
    ByName, Option(by_name(steps), "A parameter's level from each start time on.", "NAME=START:LEVEL,...", repeats=True)
]
LimitsOption = Annotated[
    ByName, Option(by_name(number), "A cap (NAME_max, NAME_final) or floor (NAME_min) on the path.", "NAME=LEVEL", True)
]
ToleranceOption = Annotated[
    float | None,
    Option(
        positive,
        "Relative error per step.",
        "TOL",
        unset=f"{defaults.RTOL}, but {defaults.SADDLE_RTOL} along a saddle path, and {defaults.LOW_ORDER_RTOL} for a "
        "solver of order 1 or 2".replace("e-0", "e-"),
    ),
]
BudgetOption = Annotated[
    int | None,
    Option(count, "The most steps that a path may take.", "N", unset=f"{defaults.STEPS} + {defaults.STEPS_PER_TIME} t"),
]
SolverOption = Annotated[
    object, Option(anything, "Any Diffrax solver, such as dopri8, tsit5, bosh3, or kvaerno5 for a stiff flow.", "NAME")
]
Diagram = Annotated[
    bool | None, Option(boolean, "Also store the curves that a figure needs.", unset="on without a grid")
]


def stability(
    model: Model | str, *, equilibria: EquilibriumNames = None, wrt: Derivatives = None, **shared: Unpack[Shared]
) -> Dataset:
    """Find every equilibrium, its eigenvalues and its stability.

    An equilibrium is stable when it has as many unstable roots as the model has jump variables. A cell's `regime`
    names the one equilibrium that attracts, and takes all of them into account whatever `equilibria` selects.

    >>> result = stability("asymptomatic", vary={"eta": [3.8, 3.9]})
    >>> result.n_unstable.sel(equilibrium="endemic").values.tolist()
    [1.0, 3.0]
    """
    return _run("stability", **locals())


def simulate(
    model: Model | str,
    *,
    until: Annotated[
        float | None, Option(positive, "The last time.", "T", unset=f"the last of times, or {defaults.UNTIL:g}")
    ] = None,
    times: Annotated[
        object, Option(dates, "Times to save.", "START:STOP:NUM|A,B,C", unset=f"{defaults.SAVED_TIMES}, evenly spaced")
    ] = None,
    schedule: ScheduleOption = None,
    rtol: ToleranceOption = None,
    atol: Annotated[float | None, Option(non_negative, "Absolute error allowed besides.", "TOL")] = 0.0,
    solver: SolverOption = "dopri8",
    max_steps: BudgetOption = None,
    wrt: Derivatives = None,
    **shared: Unpack[Shared],
) -> Dataset:
    """Compute the path from the initial values, on the saddle path where there are jump variables.

    >>> result = simulate("altruism_growth", fix={"lockdown": 0}, until=50)
    >>> round(float(result.c.sel(time=0)), 8)
    0.22998524
    """
    return _run("simulate", **locals())


def welfare(
    model: Model | str,
    *,
    objective: ObjectiveName = None,
    wrt: Derivatives = None,
    schedule: ScheduleOption = None,
    **shared: Unpack[Shared],
) -> Dataset:
    """Evaluate an objective, and its gradient.

    >>> round(float(welfare("altruism", fix={"lockdown": 0.594}).welfare), 6)
    -45.848879
    """
    return _run("welfare", **locals())


def tune(
    model: Model | str,
    *,
    policy: Annotated[ByName, ranges("A policy to choose, with its bounds.")] = None,
    objective: ObjectiveName = None,
    pieces: Annotated[Sequence[float] | None, Option(start_times, "Start times of a schedule.", "0,T1,T2,...")] = None,
    require_stable: Annotated[bool, Option(boolean, "Allow only policies that leave the economy stable.")] = False,
    max_peak: Annotated[float | None, Option(positive, "A cap on peak prevalence.", "LEVEL")] = None,
    uncertain: Annotated[object, distributions("A parameter that is unknown to the planner, or a stored fit.")] = None,
    # These two are refused without `uncertain`, and recorded only if given, so leaving them out must show.
    draws: Annotated[int | None, Option(count, "How many values of those to weigh.", "N", default=32)] = None,
    tail: Annotated[float | None, Option(share, "Average only this worst share of them.", "SHARE", default=1.0)] = None,
    optimizer: Annotated[object, Option(anything, "An Optax optimiser in place of the default.", "NAME[:RATE]")] = None,
    iterations: Annotated[int | None, Option(count, "The optimiser's budget of iterations.", "N")] = 2000,
    scan: Annotated[
        int | None,
        Option(
            count,
            "Points per policy in the first scan.",
            "N",
            unset=f"{defaults.POINTS_PER_POLICY[1]} for one policy, {defaults.POINTS_PER_POLICY[2]} for two",
        ),
    ] = None,
    diagram: Diagram = None,
    schedule: ScheduleOption = None,
    limits: LimitsOption = None,
    **shared: Unpack[Shared],
) -> Dataset:
    """Find the policy that maximises an objective.

    With `pieces`, each policy has a level in each piece. With a `schedule`, the policies may be any of its levels and
    dates. A limit's level is a parameter, such as `limit_I_max`, and varying it traces a frontier.

    >>> round(float(tune("altruism", policy={"lockdown": (0, 1)}).lockdown), 6)
    0.597544
    """
    return _run("tune", **locals())


def fit(
    model: Model | str,
    *,
    data: Annotated[
        object, Option(anything, "A table with times, and a column for each thing observed.", "FILE")
    ] = None,
    estimate: Annotated[ByName, ranges("A parameter or initial value to estimate, with its range.")] = None,
    likelihood: Annotated[
        str | None, choice("normal", "poisson", "negative_binomial", help="How observations scatter about the path.")
    ] = "normal",
    columns: Annotated[
        ByName, Option(by_column(text), "What a column of the data means. Others are left out.", "HEADER=MEANING", True)
    ] = None,
    where: Annotated[ByName, Option(by_column(wanted_rows), "The rows to use.", "HEADER=A,B|FIRST:LAST", True)] = None,
    origin: Annotated[object, Option(anything, "The date of time 0.", "DATE", unset="the earliest in the data")] = None,
    per: Annotated[
        object, Option(anything, "The span that each new_ count covers, such as 1 or '7 days'.", "SPAN")
    ] = None,
    repeats: Annotated[str | None, choice("replicates", "sum", help="What rows of one region and time are.")] = None,
    negative: Annotated[str | None, choice("missing", "zero", "keep", help="What becomes of negative counts.")] = None,
    decimal: Annotated[str | None, Option(decimal_mark, "The decimal mark of the data.", ".|,")] = None,
    date_format: Annotated[
        str | None, Option(format_of_dates, "How dates are written, such as %d/%m/%y.", "CODES")
    ] = None,
    schedule: ScheduleOption = None,
    starts: Annotated[int | None, Option(count, "How many searches to run in each cell.", "N")] = 8,
    scan: Annotated[
        int | None,
        Option(
            count,
            "Points to choose the starts from.",
            "N",
            unset=f"{defaults.POINTS_PER_ESTIMATE} per estimate, up to a power of two",
        ),
    ] = None,
    iterations: Annotated[int | None, Option(count, "Each search's budget of iterations.", "N")] = 256,
    rtol: ToleranceOption = None,
    solver: SolverOption = "tsit5",
    max_steps: BudgetOption = None,
    diagram: Diagram = None,
    **shared: Unpack[Shared],
) -> Dataset:
    """Estimate parameters and initial values from data, by maximum likelihood.

    `data` has a column `time` or `date`, and one for each state or observable that was seen. `new_C` is the rise in `C`
    since the row before. `columns` says what other headers mean, and `where` chooses rows. Dates are counted in the
    model's `time_unit`. A column `region` gives each series a fit of its own, and `vary` gives a profile likelihood.

    >>> decay = Model("decay", {"x": 8.0}, {"kept": 0.9}, step=lambda z, p: {"x": p.kept * z.x})
    >>> result = fit(decay, data={"time": [1, 2, 3], "x": [4, 2, 1]}, estimate={"kept": (0, 1)}, keep="kept")
    >>> round(float(result.kept), 6)
    0.5
    """
    return _run("fit", **locals())


def bifurcations(
    model: Model | str,
    *,
    along: Annotated[ByName, ranges("One or two parameters to search, with their ranges.")] = None,
    equilibria: EquilibriumNames = None,
    scan: Annotated[int | None, Option(count, "Points on a line across the range.", "N")] = 128,
    max_events: Annotated[
        int | None,
        Option(
            count,
            "The most events stored per cell.",
            "N",
            unset=f"{defaults.EVENTS_ON_A_LINE}, or {defaults.EVENTS_ON_A_LINE} times scan for curves",
        ),
    ] = None,
    diagram: Diagram = None,
    envelope: Annotated[bool, Option(boolean, "Add the extremes of cycles to the diagram.")] = False,
    **shared: Unpack[Shared],
) -> Dataset:
    """Locate the bifurcations of equilibria along one parameter, or their curves along two.

    >>> result = bifurcations("predator_prey", along={"beta": (20, 30)})
    >>> round(float(result.beta[0]) * 13, 6)
    348.0
    """
    return _run("bifurcations", **locals())


def cycles(
    model: Model | str,
    *,
    orbit: Annotated[int | None, Option(count, "Also store the orbit, at this many phases.", "N")] = None,
    **shared: Unpack[Shared],
) -> Dataset:
    """Find a periodic orbit, stable or not, with its period, extremes and Floquet multipliers.

    >>> round(float(cycles("asymptomatic", fix={"eta": 3.9}).period), 5)
    125.73196
    """
    return _run("cycles", **locals())


VERBS: dict[str, Callable[..., Dataset]] = {
    verb.__name__: verb for verb in (stability, simulate, welfare, tune, fit, bifurcations, cycles)
}
OPTIONS = {name: declared(verb) for name, verb in VERBS.items()}
"""Each verb's own."""


for _name, _verb in VERBS.items():
    document(_verb, OPTIONS[_name])


def study_of(verb: str, model: Model | str, given: Mapping[str, object]) -> "Study":
    from jaxepi.requests.study import Study

    return Study(verb, model, given, OPTIONS)


def _run(verb: str, model: Model | str, shared: Shared, **own: object) -> Dataset:
    return study_of(verb, model, {**own, **shared}).run()


def run(source: "Source", model: Model | str | None = None, **overrides: object) -> Dataset:
    """Run a sweep file, or repeat the request stored in a result. Options given here replace the stored ones.

    A result never brings code with it, so one made with your own model needs that `model` again.
    """
    return prepare(source, model, overrides)[0].run()


def dry_run(source: "Source", model: Model | str | None = None, **overrides: object) -> "CostEstimate":
    """The cells, size and measured time of what `run` would do. Nothing is written."""
    return prepare(source, model, overrides)[0].estimate()


def prepare(
    source: "Source", model: Model | str | None, overrides: Mapping[str, object]
) -> tuple["Study", dict[str, object]]:
    """The study that a sweep file or a result describes, and the options of its figure."""
    from jaxepi.requests.replay import read_request

    return read_request(source, model, overrides, OPTIONS)
