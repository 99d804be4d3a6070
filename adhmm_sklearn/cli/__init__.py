"""The `adhmm` command."""

import atexit
import gc
import io
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress

from adhmm_sklearn.archive.atomic import on_stop, uninterrupted
from adhmm_sklearn.cli.arguments import parse

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status: 0, 1 after an error, or 130 if interrupted."""
    options, usual = parse(argv), gc.get_threshold()
    # At its usual pace, the collector of cycles takes a twentieth of a run, and finds few.
    gc.set_threshold(1_000_000)
    # Python would collect once more as it ends, which takes half a second and serves nobody.
    atexit.register(gc.freeze)
    try:
        return _run(options)
    except KeyboardInterrupt:  # while the libraries were loading
        if options.traceback:
            raise
        print("adhmm: error: Interrupted.", file=sys.stderr)
        return 130
    finally:
        gc.set_threshold(*usual)


def _run(options: Namespace) -> int:
    # Imported only now, so that --help and a wrong command line need not wait for scikit-learn.
    # An interrupted import can end in any error, or be swallowed, so Ctrl-C waits for its end.
    with on_stop(signal.default_int_handler), uninterrupted():
        from adhmm_sklearn.cli.commands import run
        from adhmm_sklearn.cli.folder import holds_a_run
        from adhmm_sklearn.cli.messages import explain

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Termination and a closed terminal then clean up as Ctrl-C does.
        with on_stop(signal.default_int_handler):
            summary = run(options)
    except (Exception, KeyboardInterrupt) as error:
        if options.traceback:
            raise
        stale = " The output folder still holds an earlier run." * holds_a_run(options.out)
        with suppress(OSError):  # the terminal may be gone
            print(f"adhmm: error: {explain(error)}{stale}", file=sys.stderr)
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    try:
        print(summary, flush=True)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
