"""The manual's examples, the notebooks, the wheel, and the direction of imports."""

import ast
import doctest
import graphlib
import importlib
import re
import shlex
import subprocess
import sys
import zipfile

import nbclient
import nbformat
import pytest
from support import ROOT

from jaxepi.cli import execute

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    ["version", "errors", "categories", "numerics"],
    ["model"],
    ["models", "inputs"],
    ["system", "engine", "options"],
    ["analyses", "summaries"],
    ["layout"],
    ["study"],
    ["verbs"],
    ["replay", "selfcheck"],
    ["figures"],
    ["papers"],
    ["cli"],
    ["__init__", "__main__"],
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_manuals_examples_run_and_its_links_hold(page, folder):
    """Blocks marked `python` or `sh` are run. Those marked `console` need other machines or minutes."""
    text, namespace = page.read_text(encoding="utf-8"), {}
    for name in ("sweeps", "examples"):
        (folder / name).symlink_to(ROOT / name)
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(code, namespace)
        elif name := re.match(r"# (\S+\.(toml|csv))", code):
            (folder / name[1]).write_text(code, encoding="utf-8")
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            assert execute(shlex.split(line, comments=True)[1:]) == 0, line
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))


@pytest.mark.parametrize("module", ["model", "verbs", "analyses.objectives.function"])
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(f"jaxepi.{module}"))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_show_figures(notebook, tmp_path):
    done = nbclient.NotebookClient(
        nbformat.read(notebook, 4), timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any("image/png" in output.get("data", {}) for cell in done.cells for output in cell.get("outputs", ()))


def test_the_wheel_works_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    code = "import jaxepi; print(jaxepi.__file__, jaxepi.plot(jaxepi.stability('altruism')))"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True).stdout.startswith(
        str(tmp_path)
    )


def test_imports_point_down_and_never_in_a_circle():
    level = {name: k for k, names in enumerate(LAYERS) for name in names}
    imports = {}
    for file in (ROOT / "jaxepi").rglob("*.py"):
        parts, tree = file.relative_to(ROOT).with_suffix("").parts, ast.parse(file.read_text(encoding="utf-8"))
        own = {
            node.module
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxepi.")
        }
        for module in own:
            target = module.split(".")[1]
            assert target == parts[1] or level[target] < level[parts[1]] or level[target] == 0, (
                f"{file} imports {module}"
            )
        assert parts[1] != "analyses" or not any(module.startswith("jaxepi.models.") for module in own)
        imports[".".join(parts)] = {node.module for node in tree.body if isinstance(node, ast.ImportFrom)}
    assert list(graphlib.TopologicalSorter(imports).static_order())
