"""What became of the log's rows, in words."""

from adhmm_sklearn.io.rows import SKIPPED, count_skipped
from adhmm_sklearn.messages.text import count
from adhmm_sklearn.subjectwise.records import Cohort


def tell_reading(cohort: Cohort) -> list[str]:
    """Account for every row of the log: a sighting, a duplicate, merged, or skipped and why."""
    binning, tz = cohort.report, cohort.clock.tz
    clock = "the log's own clock" if tz is None else f"the clock of {tz}"
    skipped = count_skipped(binning.notices) + cohort.unread
    lines = [
        f"Read {count(binning.n_rows + cohort.unread.total(), 'row')}: "
        f"{count(binning.n_sightings, 'sighting')} at {count(cohort.n_places, 'place')}, in steps "
        f"of {_duration(cohort.clock.step)} on {clock}."
    ]
    if skipped:
        reasons = [f"{count(skipped[k], 'row')} {why}" for k, why in SKIPPED.items() if skipped[k]]
        lines.append(f"Skipped {', '.join(reasons)}.")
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
