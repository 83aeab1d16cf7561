"""Parse the arguments of the command, run it, and report any error."""

import argparse
import sys
import time
import traceback
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

import dolfinx_slod as slod
from dolfinx_slod._cli import limits
from dolfinx_slod._cli.console import write
from dolfinx_slod._cli.failures import all_arrive
from dolfinx_slod._cli.run import run

_RUN_HELP = f"""\
examples:
  dolfinx-slod run case.toml
  mpirun -n 4 dolfinx-slod run case.toml
  dolfinx-slod run case.toml --set solver.oversampling=3 --set materials.1.E=2e5 --output m3

It writes picture.png, fields.vtu (for ParaView) and report.json; a sweep adds
curves.csv and curves.png.
Limits: {limits.STATEMENT}."""


class _Parser(argparse.ArgumentParser):
    """A parser that prints only on rank 0, and reports an error in one line."""

    def _print_message(self, message: str, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            write(message, file or sys.stderr)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dolfinx-slod: error: {message}; see `{self.prog} --help`\n")


def _parser() -> _Parser:
    parser = _Parser(
        prog="dolfinx-slod",
        description="Solve elasticity or diffusion on an image or a mesh, from a case file.",
        epilog="Start with: dolfinx-slod init > case.toml && dolfinx-slod run case.toml",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {slod.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{init,run}")
    init = "print a commented case file that runs as it is"
    commands.add_parser("init", help=init, description=init).add_argument(
        "template",
        nargs="?",
        default="plate",
        choices=("plate", "compression", "harmonic"),
        help="a pulled composite plate (the default), a compression test of a porous sample, "
        "or a frequency sweep",
    )
    runner = commands.add_parser(
        "run",
        help="run a case file",
        description="Run a case file.",
        epilog=_RUN_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = runner.add_argument
    add("case", type=Path, help="a TOML file, as `dolfinx-slod init` prints it")
    add(
        "-s",
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override one key, such as solver.method=slod; KEY= removes it",
    )
    add("-o", "--output", type=Path, metavar="DIR", help="the folder for the results")
    add("--dry-run", action="store_true", help="check the case, print sizes and cost, and stop")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--traceback", action="store_true", help="show where an error arose, for a bug report")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on all ranks, and return its exit status."""
    comm = MPI.COMM_WORLD
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if args.command == "init":
        if comm.rank == 0:
            template = resources.files("dolfinx_slod._cli") / "templates" / f"{args.template}.toml"
            write(template.read_text(encoding="utf-8"), sys.stdout)
        return 0

    # Ranks that fail need their own communicator, as the others may be waiting in a collective.
    meeting = comm.Dup()
    try:
        run(comm, args.case, args.set, output=args.output, dry=args.dry_run, quiet=args.quiet)
    except (Exception, KeyboardInterrupt) as error:
        _fail(meeting, args, error)
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    finally:
        meeting.Free()
    return 0


def _fail(comm: MPI.Comm, args: argparse.Namespace, error: BaseException) -> None:
    """Print the error once if all ranks have failed. Otherwise print it on this rank, and abort."""
    together = all_arrive(comm)
    if comm.rank == 0 or not together:
        if args.traceback:
            traceback.print_exception(error)
        line = f"dolfinx-slod: error: {args.case}: {_describe(error)}"
        write(" ".join(line.splitlines()) + "\n", sys.stderr)
    if not together:
        time.sleep(1)  # For the launcher to pass the line on.
        comm.Abort(1)
    # The launcher may end rank 0 as soon as another rank has left.
    comm.barrier()


def _describe(error: BaseException) -> str:
    if isinstance(error, slod.SLODError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller geometry, or more machines"
    return f"unexpected {type(error).__name__}: {error}; --traceback shows where"
