"""`jaxepi reproduce`: the model-based figures and numbers of the four papers, recomputed through the verbs."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib

from jaxepi.errors import InputError
from jaxepi.figures import style
from jaxepi.inputs.names import resolve
from jaxepi.models import get_model
from jaxepi.papers import altruism, asymptomatic, feedback, predator_prey
from jaxepi.papers.findings import Finding, Paper
from jaxepi.results.locations import Location
from jaxepi.version import __version__

PAPERS = {module.__name__.rpartition(".")[2]: module for module in (predator_prey, altruism, asymptomatic, feedback)}


def reproduce(
    out: str | os.PathLike[str], papers: Sequence[str] = (), overwrite: bool = False, say: Callable[[str], None] = print
) -> list[Finding]:
    """Write the figures and report.md into the folder `out`, and return the findings."""
    names, folder = [resolve(name, PAPERS, "paper") for name in papers] or list(PAPERS), Path(out).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    report = Location.of(folder / "report.md")
    for file in (folder / "report.md", *(file for name in names for file in folder.glob(f"{name}-figure-*.png"))):
        Location.of(file).check_writable((".md", ".png"), overwrite)
    done = [Paper(name, folder, overwrite) for name in dict.fromkeys(names)]
    for paper in done:
        say(f"Reproducing {paper.name} ...")
        with matplotlib.rc_context(style.RC):
            PAPERS[paper.name].reproduce(paper)
    with report.writing(overwrite) as file:
        file.write_text(_report(done), encoding="utf-8")
    return [finding for paper in done for finding in paper.findings]


def _report(papers: Sequence[Paper]) -> str:
    lines = [
        f"# The papers, recomputed by jaxepi {__version__}\n",
        "The reference values were computed apart from jaxepi. The verdict compares our value with the printed one. "
        "The manual's page `docs/errata.md` explains each difference.",
    ]
    for paper in papers:
        lines += [f"\n## {paper.name}\n", f"{get_model(paper.name).source}.\n"]
        lines += ["| Quantity | Printed | Ours | Reference | Verdict | Note |", "|---|---|---|---|---|---|"]
        lines += [
            f"| {f.quantity} | {f.printed} | {f.ours:.10g} | {f.reference:.10g} | {f.verdict} | {f.note} |"
            for f in paper.findings
        ]
        lines += [f"\n![{file}]({file})\n\n{caption}" for file, caption in paper.figures.items()]
    return "\n".join(lines) + "\n"
