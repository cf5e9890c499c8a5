"""The commands that compute or draw a result: one per verb, `run` and `plot`."""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from jaxepi.errors import InputError
from jaxepi.inputs.options import SHARED, Option, ParsedOptions, anything, boolean, by_name, parse, text
from jaxepi.logs import log
from jaxepi.verbs import OPTIONS, VERBS, prepare, study_of

if TYPE_CHECKING:
    import xarray as xr

    from jaxepi.requests.study import Study

_FIGURE = {
    "variable": Option(text, "The variable to show, in place of the usual figure.", "NAME"),
    "kind": Option(text, "Another of the verb's figures, such as phase or fan.", "NAME"),
    "select": Option(by_name(anything), "Cut a dimension at this value.", "NAME=VALUE", repeats=True),
}
"""The options of a figure."""
_MOST_ROWS = 60
"""Of a table that is printed."""


def _flags(options: Mapping[str, Option]) -> list[click.Parameter]:
    flags: list[click.Parameter] = []
    for name, option in options.items():
        flag = "--" + name.replace("_", "-")
        if option.parse is boolean:
            negation = f"/--no-{flag[2:]}" if name in ("progress", "diagram") else ""
            flags.append(click.Option([flag + negation], is_flag=True, default=None, help=option.description))
        else:
            names = ["-o", flag] if name == "out" else [flag]
            flags.append(click.Option(names, metavar=option.metavar, multiple=option.repeats, help=option.description))
    return flags


def _common() -> list[click.Parameter]:
    return [
        click.Option(["--plot", "figure"], metavar="PATH", help="Draw the result, as .png, .pdf or .svg."),
        *_flags(_FIGURE),
        click.Option(["--dry-run"], is_flag=True, help="Print the cells, size and a measured time, and stop."),
    ]


def _given(flags: Mapping[str, object]) -> dict[str, object]:
    return {name: value for name, value in flags.items() if value is not None and value != ()}


def _figure_options(flags: dict[str, object], figure: str | None) -> ParsedOptions:
    """They are taken out of the `flags`."""
    options = parse(_given({name: flags.pop(name) for name in _FIGURE}), _FIGURE, "plot")
    if options and not figure:
        raise InputError(f"--{next(iter(options))} is for a figure. Name its file with --plot.")
    return options


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage(), err=True)


@contextmanager
def _talking() -> Iterator[None]:
    handler, level = _Echo(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def verb_command(verb: str) -> click.Command:
    def callback(model: str, figure: str | None, dry_run: bool, **flags: object) -> None:
        with _talking():
            figure_options = _figure_options(flags, figure)
            _carry_out(study_of(verb, model, _given(flags)), figure, figure_options, dry_run)

    summary = (VERBS[verb].__doc__ or "").split("\n")[0]
    parameters = [click.Argument(["model"]), *_flags(OPTIONS[verb] | SHARED), *_common()]
    help_text = f"{summary}\n\nMODEL is a name from `jaxepi models`, or file.py:name."
    return click.Command(verb, callback=callback, params=parameters, help=help_text)


@click.command(params=[*_flags(SHARED), *_common()])
@click.argument("source", metavar="SWEEP|RESULT")
@click.option("--model", metavar="FILE.py:NAME", help="Your own model, which a result never brings with it.")
def run(source: str, model: str | None, figure: str | None, dry_run: bool, **flags: object) -> None:
    """Run a sweep file, or repeat the request stored in a result. Flags replace what it says."""
    with _talking():
        figure_options = _figure_options(flags, figure)
        study, written = prepare(source, model, _given(flags))
        written = parse(written, _FIGURE, "[plot]")
        if figure_options.keys() & {"variable", "kind"}:
            written = {name: value for name, value in written.items() if name == "select"}
        _carry_out(study, figure, written | figure_options, dry_run)


@click.command(params=_flags(_FIGURE))
@click.argument("result")
@click.option("-o", "--out", metavar="PATH", help="A .png, .pdf or .svg file. Default: the result's name with .png.")
@click.option("--model", metavar="FILE.py:NAME", help="Your own model, for the nullclines of a phase portrait.")
@click.option("--overwrite", is_flag=True, help="Replace an existing figure.")
def plot(result: str, out: str | None, model: str | None, overwrite: bool, **flags: object) -> None:
    """Draw a stored result."""
    from jaxepi import figures

    out = out or result.rstrip("/").rpartition(".")[0] + ".png"
    figures.plot(
        figures.open_result(result), out=out, model=model, overwrite=overwrite, **parse(_given(flags), _FIGURE, "plot")
    )
    click.echo(f"Wrote {out}")


def _carry_out(study: "Study", figure: str | None, figure_options: ParsedOptions, dry_run: bool) -> None:
    from jaxepi.inputs.names import resolve
    from jaxepi.results.locations import FIGURE_SUFFIXES, Location
    from jaxepi.results.summaries import summary

    if figure:
        Location.of(figure).check_writable(FIGURE_SUFFIXES, study.shared.overwrite)
    if "variable" in figure_options:
        resolve(figure_options["variable"], dict.fromkeys(study.analysis.variables), "variable")
    if dry_run:
        click.echo(study.estimate())
        return
    started = time.perf_counter()
    result = study.run()
    seconds = time.perf_counter() - started
    if not study.destination:
        _show(result)
    click.echo(summary(result))
    click.echo(f"Took {seconds:.1f} s." + (f" Wrote {study.shared.out}" if study.destination else ""))
    if figure:
        from jaxepi.figures import plot

        plot(result, out=figure, overwrite=study.shared.overwrite, model=study.model, **figure_options)
        click.echo(f"Wrote {figure}")


def _show(result: "xr.Dataset") -> None:
    """A small result in full, with each group of variables that share their dimensions as one table."""
    from jaxepi.results.words import in_table, table

    groups: dict[tuple[str, ...], list[str]] = {}
    for name, array in result.data_vars.items():
        if in_table(array):
            groups.setdefault(tuple(map(str, array.dims)), []).append(str(name))
    hidden = result["status"].size > _MOST_ROWS
    for dims, names in groups.items() if not hidden else ():
        frame = table(result[names])
        if "event" in dims and "kind" in frame:
            frame = frame[(frame["kind"] != "none") & (frame["curve"].isna() if "curve" in frame else True)]
        frame = frame.dropna(subset=names, how="all").dropna(axis=1, how="all")
        if len(frame) > _MOST_ROWS:
            hidden = True
        elif len(frame):
            # One wide row reads better as a column.
            frame = frame.map(lambda x: f"{x:.10g}" if isinstance(x, float) else x)
            tall = (frame.shape[1] > 7 and len(frame) <= 5) or not dims
            click.echo((frame.T.to_string(header=False) if tall else frame.to_string(index=False)) + "\n")
    if hidden:
        click.echo("Too many values to print. Save them with -o FILE.\n")
