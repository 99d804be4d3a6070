"""The editions of the rules for reading logs and tables.

A model is applied under the rules of its fit, so that a log never shifts against its curves. To
change how something is read, add a switch that is off by default, and an edition that turns it on.
Code asks for a switch, and never for an edition's number.
"""

from typing import Any, NamedTuple


class Rules(NamedTuple):
    """One edition. It knows the exports whose `since` is at most its number."""

    edition: int
    believes_header_zone: bool = False  # as in "time_utc"
    reads_any_zone_name: bool = False  # such as Etc/GMT+5, and doubts the unclear ones
    strips_padding: bool = False  # from labels in columns that are lined up
    doubts_zero_position: bool = False  # so that 0, 0 is no position
    judges_numbers_by_column: bool = False  # in covariates, and refuses 1.200 beside 850
    allows_missing_covariates: bool = False  # and takes words such as NA for them
    prefers_export_time: bool = False  # to a further column "time"
    knows_export_clocks: bool = False  # that of PTAGIS, and those of all an export's own columns
    reads_export_details: bool = False  # such as which hits are ambiguous, and whose a tag was
    checks_speed_in_time: bool = False  # by where a place stood, and how long a trip or stay took


_VERSION_0_1 = Rules(1)
_VERSION_0_2 = _VERSION_0_1._replace(edition=2, believes_header_zone=True)
_VERSION_0_3 = _VERSION_0_2._replace(
    edition=3, reads_any_zone_name=True, strips_padding=True, doubts_zero_position=True
)
_VERSION_0_4 = _VERSION_0_3._replace(
    edition=4,
    judges_numbers_by_column=True,
    allows_missing_covariates=True,
    prefers_export_time=True,
    knows_export_clocks=True,
    reads_export_details=True,
    checks_speed_in_time=True,
)
EDITIONS = {each.edition: each for each in (_VERSION_0_1, _VERSION_0_2, _VERSION_0_3, _VERSION_0_4)}


def latest_rules() -> Rules:
    """Give the rules of a new fit."""
    return EDITIONS[max(EDITIONS)]


def stored_rules(edition: Any) -> Rules:
    """Look up the edition that a file names."""
    if type(edition) is not int or edition not in EDITIONS:
        raise ValueError("its rules for reading a log are unknown. Upgrade adhmm_sklearn")
    return EDITIONS[edition]


def for_side_tables(rules: Rules) -> Rules:
    """Give the rules for a fit's side tables. Version 0.3.0 used its own for every earlier fit."""
    return max(rules, _VERSION_0_3)
