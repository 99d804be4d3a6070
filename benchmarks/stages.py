"""Where the time of one `adhmm fit` goes.

    python -m benchmarks.stages FILE --step 1h --out FOLDER

The arguments are those of `adhmm fit`. Run it twice if the kernels are still to be compiled.
"""

import io
import sys
import time
from collections import Counter
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from pkgutil import resolve_name

# The function that does each stage. A stage within another counts for the outer one.
STAGES = [
    ("Reading and binning", "cli.commands", "read_input"),
    ("Reading and binning", "cli.commands", "bin_log"),
    ("Cross-validation", "subjectwise.fitting", "select"),
    ("The final fits", "subjectwise.fitting", "with_curves"),
    ("The final fits", "subjectwise.tracks.TrackFitter", "fit_subjects"),
    ("Saving the models", "cli.commands", "write_models"),
    ("The timeline and the tables", "cli.commands", "_write_tables"),
    ("The report", "report.page", "body"),
    ("The report", "report.page", "page"),
]
PARTS_OF_FITS = [
    ("E-steps", "inference.e_step.PreparedSequences", "expect"),
    ("M-steps", "learning.m_step.Objective", "maximise"),
]


class Timers:
    def __init__(self, functions=()):
        self.seconds, self.calls, self._running = Counter(), Counter(), False
        for each in functions:
            self.watch(*each)

    @contextmanager
    def timing(self, name):
        inner, self._running, start = self._running, True, time.perf_counter()
        try:
            yield
        finally:
            if not inner:
                self.seconds[name] += time.perf_counter() - start
                self.calls[name] += 1
                self._running = False

    def watch(self, name, path, function):
        owner = resolve_name(f"adhmm_sklearn.{path}")
        setattr(owner, function, self.timing(name)(getattr(owner, function)))


if __name__ == "__main__":
    start, stages = time.perf_counter(), Timers()
    with stages.timing("Importing"):
        import_module("adhmm_sklearn.cli.commands")
    for each in STAGES:
        stages.watch(*each)
    parts = Timers(PARTS_OF_FITS)
    # The compiled recursions also run within the E-steps, so they have timers of their own.
    sweep, kernels = import_module("adhmm_sklearn.inference.kernels.sweep"), Timers()
    timed = map(kernels.timing("recursions"), sweep.SCALED[:2])
    sweep.SCALED = sweep.Recursion(*timed, *sweep.SCALED[2:])
    with redirect_stdout(io.StringIO()):
        assert import_module("adhmm_sklearn.cli").main(["fit", *sys.argv[1:]]) == 0
    whole = time.perf_counter() - start
    stages.seconds["The rest"] = whole - stages.seconds.total()

    print(f"| Stage | Share of {whole:.1f} s |\n|---|---|")
    for name, seconds in stages.seconds.items():
        print(f"| {name} | {seconds / whole:.0%} |")
    for name, seconds in parts.seconds.items():
        print(f"| Within the fits: {parts.calls[name]:,} {name} | {seconds / whole:.0%} |")
    print(f"| Within all stages: the recursions | {kernels.seconds.total() / whole:.0%} |")
