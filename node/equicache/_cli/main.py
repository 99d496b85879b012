"""The entry point: logging, signals and exit statuses."""

import io
import os
import signal
import sys
from typing import Annotated

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads cost start-up time.

import typer

from equicache._cli import live, node_command, study, watch
from equicache._cli.output import printable, start_logging
from equicache._model.errors import EquicacheError, InputError
from equicache._runtime import open_files

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (study.run, study.verify, study.demand, study.compare):
    app.command()(command)
for operation in (node_command.node, live.broker, live.inject, live.purge, live.status):
    app.command()(operation)
app.command()(watch.watch)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("equicache", version("equicache"))
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A cooperative cache whose members negotiate a Nash equilibrium over MQTT."""


def main() -> None:
    # Under PYTHONUNBUFFERED, stdout is a raw file. If a signal interrupts a long write to it, the
    # rest is silently dropped. A buffered writer retries until all is written.
    if isinstance(raw := getattr(sys.stdout, "buffer", None), io.RawIOBase):
        own = open(raw.fileno(), "wb", closefd=False)  # noqa: SIM115
        sys.stdout = io.TextIOWrapper(
            own, sys.stdout.encoding, sys.stdout.errors, line_buffering=True
        )
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for what its encoding lacks
    start_logging()
    open_files.raise_limit()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        app(prog_name="equicache")
    except (EquicacheError, MemoryError) as error:
        print(f"error: {printable(str(error)) or 'out of memory'}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 3)
