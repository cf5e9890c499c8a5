"""The manual's examples, the notebooks, the wheel, and the direction of imports."""

import ast
import doctest
import graphlib
import importlib
import re
import runpy
import shlex
import subprocess
import sys
import zipfile
from collections import Counter

import nbclient
import nbformat
import pytest
from support import ROOT, slow_unless

from jaxepi.cli import execute
from jaxepi.verbs import VERBS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
LAYERS = [
    ["version", "errors", "logs", "categories"],
    ["numerics"],
    ["engine"],
    ["modelling"],
    ["models"],
    ["inputs"],
    ["results"],
    ["solvers"],
    ["analyses"],
    ["requests"],
    ["verbs"],
    ["functions", "figures"],
    ["papers"],
    ["cli"],
    ["__init__", "__main__"],
]
VERB_MODULES = {f"jaxepi.analyses.{verb}" for verb in VERBS}


@pytest.mark.parametrize("page", slow_unless(lambda page: page.stem != "errata", PAGES), ids=lambda page: page.name)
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


@pytest.mark.parametrize("module", ["modelling.conditions", "modelling.model", "verbs", "functions"])
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(f"jaxepi.{module}"))
    assert outcome.attempted and not outcome.failed


def figures_in(notebook):
    return sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ()))


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda file: file.stem)
def test_notebooks_are_stored_with_figures_and_stay_small(notebook):
    assert figures_in(nbformat.read(notebook, 4)) > 0 and notebook.stat().st_size < 300_000


@pytest.mark.slow
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda file: file.stem)
def test_notebooks_run_and_draw_those_figures(notebook):
    client = nbclient.NotebookClient(
        nbformat.read(notebook, 4), timeout=600, resources={"metadata": {"path": notebook.parent}}
    )
    assert figures_in(client.execute()) == figures_in(nbformat.read(notebook, 4))


def test_the_manuals_tables_are_those_of_the_code():
    """`python docs/build.py tables` remakes them."""
    with_tables = runpy.run_path(ROOT / "docs" / "build.py")["with_tables"]
    for page in PAGES:
        assert with_tables(text := page.read_text(encoding="utf-8")) == text, page.name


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


def imports_by_module():
    """Every import within the package, also those inside functions and those made only for types."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "jaxepi").rglob("*.py")
    }

    def targets(node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        if isinstance(node, ast.ImportFrom):
            return [name if (name := f"{node.module}.{alias.name}") in files else node.module for alias in node.names]
        return []

    trees = {module: ast.parse(file.read_text(encoding="utf-8")) for module, file in files.items()}
    return {
        module: {target for node in ast.walk(tree) for target in targets(node) if target in files}
        for module, tree in trees.items()
    }


def test_imports_point_down_and_never_in_a_circle():
    level, imports = {name: k for k, names in enumerate(LAYERS) for name in names}, imports_by_module()

    def layer(module):
        return f"{module}.__init__".split(".")[1]

    for module, targets in imports.items():
        for target in targets:
            assert level[layer(target)] <= level[layer(module)], f"{module} imports {target}"
            assert not (module in VERB_MODULES and target in VERB_MODULES), f"{module} imports another verb"
            assert not (layer(module) in ("solvers", "analyses") and layer(target) == "models"), (
                f"{module} names a model"
            )
    assert list(graphlib.TopologicalSorter(imports).static_order())


def test_no_two_classes_have_the_same_name():
    names = Counter(
        node.name.lstrip("_")
        for file in (ROOT / "jaxepi").rglob("*.py")
        for node in ast.parse(file.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []
