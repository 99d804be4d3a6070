"""What became of the log's rows, in words."""

from adhmm_sklearn.messages.text import count
from adhmm_sklearn.subjectwise.records import Cohort


def tell_reading(cohort: Cohort) -> list[str]:
    """Tell how the log's events became sightings."""
    binning, tz = cohort.report, cohort.clock.tz
    clock = "the log's own clock" if tz is None else f"the clock of {tz}"
    lines = [
        f"Read {count(binning.n_rows, 'event')} at {count(cohort.n_places, 'place')}: "
        f"{count(binning.n_sightings, 'sighting')} in steps of "
        f"{_duration(cohort.clock.step)} on {clock}."
    ]
    if binning.n_duplicates:
        lines.append(f"Dropped {count(binning.n_duplicates, 'duplicate')}.")
    if binning.n_merged:
        lines.append(
            f"Merged {count(binning.n_merged, 'event')} into a step that had another "
            f"({binning.n_outvoted:,} at a place that the step did not keep)."
        )
    return lines


def _duration(seconds: int) -> str:
    size, unit = next(u for u in [(3600, "h"), (60, "min"), (1, "s")] if seconds % u[0] == 0)
    return f"{seconds // size} {unit}"
