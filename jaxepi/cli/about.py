"""The commands that describe or check the installation."""

from collections.abc import Sequence

import click


def _print_table(title: str, columns: list[str], rows: Sequence[Sequence[object]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    if rows:
        table = Table(
            *columns,
            title=title,
            title_justify="left",
            box=None,
            pad_edge=False,
            title_style="bold",
            header_style="dim",
        )
        for row in rows:
            table.add_row(*(Text(str(cell)) for cell in row))
        console = Console()
        console.width = console.width if console.is_terminal else 120
        console.print(table, "")


@click.command()
@click.argument("name", required=False)
def models(name: str | None) -> None:
    """List the models, or describe one: a built-in NAME, or file.py:name."""
    from jaxepi.modelling.checks import system_of
    from jaxepi.models import NAMES, get_model

    if name is None:
        rows = [
            [m.name, "map" if m.is_map else "flow", ", ".join(m.states), m.description] for m in map(get_model, NAMES)
        ]
        _print_table("", ["name", "kind", "states", ""], rows)
        return
    model = system_of(get_model(name)).model
    click.echo(
        "\n".join(
            filter(
                None,
                [f"{model.name}: {model.description or 'a model'} ({'map' if model.is_map else 'flow'})", model.source],
            )
        )
        + "\n"
    )
    states = [
        [
            key + f"[{', '.join(s.dims)}]" * bool(s.dims),
            s.interval,
            "jump" * (key in model.jump) + "infected" * (key in model.infected),
            s.description,
        ]
        for key, s in model.states.items()
    ]
    _print_table("States", ["name", "domain", "", ""], states)
    parameters = [
        [
            key,
            (f"by {', '.join(p.dims)}" if p.shape else f"{p.default:.6g}")
            + ", computed" * (key in model.initial_functions),
            p.interval,
            "policy" * (key in model.policies),
            p.description,
        ]
        for key, p in model.parameters.items()
    ]
    _print_table("Parameters", ["name", "default", "domain", "", ""], parameters)
    for title in ("equilibria", "observables", "thresholds", "objectives"):
        _print_table(
            title.capitalize(), ["name", ""], [[key, entry.description] for key, entry in getattr(model, title).items()]
        )


@click.command()
def info() -> None:
    """Show the devices, the versions and the cache of compiled kernels."""
    from jaxepi.engine import hardware
    from jaxepi.engine.compilation import cache_folder
    from jaxepi.requests.study import versions

    devices = hardware.select("auto")
    lines = {
        "devices": hardware.describe(devices) + ("" if devices[0].is_gpu else f". {hardware.why_no_gpu()}"),
        **versions(),
        "cache": cache_folder() or "off",
    }
    click.echo("\n".join(f"{name:9}{value}" for name, value in lines.items()))


@click.command()
@click.option("--device", type=click.Choice(["auto", "cpu", "gpu"]), default="auto", help="The device to check.")
def check(device: str) -> int:
    """Confirm that the GPU agrees with the CPU and with exact values, and show its speed-up."""
    from jaxepi.cli.check import checks, device_to_check

    device = device_to_check(device)
    if device == "cpu":
        click.echo("No GPU is in use, so the CPU alone is checked against exact values.")
    passed = True
    for outcome in checks(device):
        click.echo(outcome)
        passed &= outcome.passed
    click.echo("All checks passed." if passed else "A check FAILED. Do not trust results from this device.")
    return 0 if passed else 1


@click.command()
@click.option("-o", "--out", required=True, metavar="DIR", help="The folder for the figures and the report.")
@click.option("--paper", "papers", multiple=True, metavar="NAME", help="Only this paper, by its model's name.")
@click.option("--overwrite", is_flag=True, help="Replace existing files.")
def reproduce(out: str, papers: tuple[str, ...], overwrite: bool) -> int:
    """Recompute the figures and numbers of the four papers, and report on each."""
    from jaxepi.papers import reproduce

    findings = reproduce(out, papers, overwrite, click.echo)
    missed = [finding for finding in findings if finding.missed]
    for finding in missed:
        click.echo(f"MISSED: {finding.quantity} is {finding.ours:.10g}, and should be {finding.reference:.10g}.")
    click.echo(f"{len(findings) - len(missed)} of {len(findings)} reference values met. Wrote {out}/report.md")
    return 1 if missed else 0
