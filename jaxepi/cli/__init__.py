"""The `jaxepi` command. It turns flags into one call of a Python function, and errors into one line."""

import gc
import os
import signal
import sys

import click

from jaxepi.cli import about, compute
from jaxepi.errors import InputError, unknown
from jaxepi.verbs import VERBS
from jaxepi.version import __version__

_INTERRUPTED = 130
"""The shell's exit code for SIGINT."""
_OBJECTS_PER_COLLECTION = 200_000
"""New objects between two runs of the garbage collector."""


class _Commands(click.Group):
    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)

    def resolve_command(
        self, context: click.Context, arguments: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if arguments[0] not in self.commands and not arguments[0].startswith("-"):
            raise unknown("command", arguments[0], self.commands)
        return super().resolve_command(context, arguments)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="jaxepi")
def command() -> None:
    """Stability, paths, bifurcations and optimal lockdowns of epidemic-economic models, for millions of calibrations.

    \b
    jaxepi stability asymptomatic --vary lockdown=0:0.15:1000 --vary eta=1:8:1000 -o map.nc --plot map.png
    """


for _each in (
    *map(compute.verb_command, VERBS),
    compute.run,
    compute.plot,
    about.models,
    about.info,
    about.check,
    about.reproduce,
):
    command.add_command(_each)


def execute(arguments: list[str] | None = None) -> int:
    """The exit code: 2 for bad input, 1 for a failure of the machine or of a check, 130 after an interruption."""
    try:
        return command.main(arguments, "jaxepi", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.ClickException as error:
        message, code = error.format_message(), 2
    except InputError as error:
        message, code = str(error), 2
    except (OSError, MemoryError) as error:
        message, code = f"{str(error) or 'Out of memory'}. With a .zarr output, the same command resumes.", 1
    except click.Abort:
        message, code = "Interrupted. With a .zarr output, the same command resumes.", _INTERRUPTED
    click.echo(f"jaxepi: {' '.join(message.split())}", err=True)
    return code


def main() -> None:
    # A cloud machine announces its pre-emption by SIGTERM.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Importing and tracing make millions of objects that last, and looking them over took a fifth of a first answer.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    code = execute()
    gc.freeze()
    if code == _INTERRUPTED:
        # Python would wait for a kernel that still runs or compiles. The store is closed by now.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    sys.exit(code)
