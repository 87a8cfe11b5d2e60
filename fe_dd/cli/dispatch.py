"""Runs a command, and reports its errors and warnings.

Firedrake is imported only after the arguments have been parsed, so `--help` is fast.
"""

import argparse
import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from fe_dd.cli.messages import with_options
from fe_dd.cli.parser import parse
from fe_dd.errors import FeDDError, FeDDWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `fe-dd` command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    end = words.index("--") if "--" in words else len(words)
    arguments = parse(words[:end])
    sys.argv[1:] = words[end + 1 :]  # PETSc takes its options from here when it starts
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        importlib.import_module("fe_dd._interface")
    except FeDDError as error:
        print(f"fe-dd: {error}", file=sys.stderr)
        return 1
    return _execute(arguments)


def _execute(arguments: argparse.Namespace) -> int:
    from mpi4py.MPI import COMM_WORLD as comm

    def report(text: str) -> None:
        if comm.rank == 0:
            print(f"fe-dd: {with_options(text)}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        # Loopy negates an unsigned number when it compiles a facet integral on hexahedra.
        warnings.filterwarnings("ignore", "overflow", RuntimeWarning, "loopy.isl_helpers")
        usual = warnings.showwarning
        warnings.showwarning = lambda message, category, *rest: (
            report(f"warning: {message}")
            if issubclass(category, FeDDWarning)
            else usual(message, category, *rest)
        )
        try:
            importlib.import_module(f"fe_dd.cli.{arguments.command}").execute(arguments)
        except FeDDError as error:
            report(str(error))
            return 1
        except KeyboardInterrupt:
            return 130
        except Exception:
            if comm.size == 1:
                raise
            # An error in a form file may occur on only one rank, and the others would hang.
            traceback.print_exc()
            comm.Abort(1)
    return 0
