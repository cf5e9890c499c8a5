"""The parts of the manual that are made from the code: `python docs/build.py tables gallery notebooks`."""

import base64
import inspect
import io
import re
import shlex
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image

import jaxepi
from jaxepi.cli import execute
from jaxepi.inputs.docstrings import SHARED_HEADING
from jaxepi.inputs.options import SHARED
from jaxepi.verbs import OPTIONS

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
MADE = re.compile(r"(<!-- made from the code: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def parameter_table(name):
    lines = [f"| Parameter of `{name}` | Default | Domain | Meaning |", "|---|---|---|---|"]
    for key, entry in jaxepi.get_model(name).parameters.items():
        lines.append(f"| `{key}` | {entry.default:.6g} | {entry.interval} | {entry.description} |")
    return "\n".join(lines) + "\n"


def default_table(options):
    rows = [f"| `{name}` | {x.default_in_words} |" for name, x in options.items() if x.default_in_words]
    return "\n".join(["| Option | Default |", "|---|---|", *rows]) + "\n"


def describe(name):
    thing = getattr(jaxepi, name)
    text = re.split(r"\n+>>> ", inspect.getdoc(thing))[0].partition(f"\n\n{SHARED_HEADING}")[0]
    text = re.sub(r"\n {4}(\w+): ", r"\n- `\1`: ", text.replace("Args:\n", "Its arguments:\n\n"))
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return f"### `{name}`\n\n{text}\n"
    signature = inspect.signature(thing)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    call = f"{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"
    return f"### `{name}`\n\n`{call}`\n\n{text}\n"


def with_tables(text):
    def made(match):
        if options := {**OPTIONS, "shared": SHARED}.get(match[2]):
            return match[1] + default_table(options) + match[3]
        if match[2] != "functions":
            return match[1] + parameter_table(match[2]) + match[3]
        names = sorted((name for name in jaxepi.__all__ if not name.startswith("_")), key=str.casefold)
        return match[1] + "\n" + "\n".join(map(describe, names)) + "\n" + match[3]

    return MADE.sub(made, text)


def tables():
    for page in DOCS.glob("*.md"):
        page.write_text(with_tables(page.read_text(encoding="utf-8")), encoding="utf-8")


def small(image):
    """As a PNG with a palette, which takes a third of the room."""
    buffer = io.BytesIO()
    image.convert("RGB").quantize(256, dither=Image.Dither.NONE).save(buffer, "png", optimize=True)
    return buffer.getvalue()


def gallery():
    commands = re.findall(r"^\$ jaxepi (.*)", (DOCS / "gallery.md").read_text(encoding="utf-8"), re.MULTILINE)
    (DOCS / "gallery").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("sweeps").symlink_to(ROOT / "sweeps")
        Path("examples").symlink_to(ROOT / "examples")
        for arguments in map(shlex.split, commands):
            if execute(arguments):
                raise SystemExit(f"Failed: jaxepi {shlex.join(arguments)}")
            with Image.open(arguments[-1]) as image:
                (DOCS / "gallery" / arguments[-1]).write_bytes(small(image.reduce(2)))


def notebooks():
    """Run each, and keep its results and figures, so that they show where nothing runs."""
    import nbclient
    import nbformat

    for file in sorted((ROOT / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(file, 4)
        resources = {"metadata": {"path": file.parent}}
        nbclient.NotebookClient(notebook, timeout=600, record_timing=False, resources=resources).execute()
        for cell in notebook.cells:
            if cell.cell_type == "code":
                # A finished run leaves its line of progress empty.
                cell.outputs = [each for each in cell.outputs if each.get("data") != {"text/plain": ""}]
            for data in (each.data for each in cell.get("outputs", ()) if "image/png" in each.get("data", ())):
                image = Image.open(io.BytesIO(base64.b64decode(data["image/png"])))
                data["image/png"] = base64.b64encode(small(image)).decode()
        notebook.metadata.pop("language_info", None)
        nbformat.write(notebook, file)


if __name__ == "__main__":
    for part in sys.argv[1:]:
        {"tables": tables, "gallery": gallery, "notebooks": notebooks}[part]()
