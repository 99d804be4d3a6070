"""The `adhmm` command."""

import io
import signal
import sys
from collections.abc import Sequence

from adhmm_sklearn.cli.arguments import parse
from adhmm_sklearn.cli.commands import OUTPUTS, run
from adhmm_sklearn.cli.messages import explain

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status: 0, 1 after an error, or 130 if interrupted."""
    options = parse(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Termination then cleans up as Ctrl-C does.
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        summary = run(options)
    except (Exception, KeyboardInterrupt) as error:
        if options.traceback:
            raise
        earlier = any((options.out / name).exists() for name in OUTPUTS)
        stale = " The output folder still holds an earlier run." * earlier
        print(f"adhmm: error: {explain(error)}{stale}", file=sys.stderr)
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    finally:
        signal.signal(signal.SIGTERM, handler)
    print(summary)
    return 0
