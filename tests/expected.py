"""The warnings that tests expect, by the start of their message. Any other `UserWarning` fails.

Each is a regular expression. pytest splits a filter at colons, so a dot stands for a colon.
"""

import pytest


def expecting(*messages):
    """Mark a test, or a module, whose records give these warnings by the way."""
    return pytest.mark.filterwarnings(*(f"ignore:{_SOURCE}{each}" for each in messages))


# A warning may first name the files or the subjects that it is about.
_SOURCE = r"((In '|For the subjects ).*?\W )?"

# Reading a log
DATE_ORDER = "Dates such as .* were read (day|month) first"
EMPTY_CELLS = "Skipped .* with an empty subject, time or place"
EMPTY_FILE = "(The file is empty|The log has no events|There is no row in which).* It was left out"
EPOCH = "The times are numbers, read as"
EXPORT = "Recognised an export of"
FAR_TIMES = "Some times are far from the rest"
NA_AS_NAME = "'.*' was read as the name of a"
OLD_ZONE = "The header .* as in the fit by an earlier release"
OPEN_QUOTE = "A quoted cell runs over several lines"
RECEIVERS = "The places are receivers"
SELECTED_ROWS = "Kept the .* rows in which column"
STATED_ZONE = "The (header|format of) .* so they were converted to"
UNNAMED_SUBJECT = "There is no column 'subject'"

# Side tables
BEYOND_THE_LOG = "The dates of .* beyond the whole log"
EMPTY_PLACE = "Skipped row .* where the place is empty"
FAR_APART = "The rows of .* km apart"
FITTED_TIME = "The dates in subjects= reach into time that the fitted log covered"
IDLE_ROWS = "The rows of .* do nothing"
LONGITUDE = "Added 360 to the longitude"
NEVER_SEEN = "There is no record for .* the log never saw"
NO_POSITION = "Took the position as unknown"
NO_RECEIVER = "The table of places has no receiver"
NO_TIME_COVERED = "The end is the start in"
OPEN_END = "Took the end in the year 9999 as empty"
OUTSIDE_DATES = "Skipped .* outside the dates in subjects="
OUTSIDE_DEPLOYMENTS = "Skipped .* outside every deployment"
OUTSIDE_WINDOWS = "Skipped .* outside windows= or inside outages="
RECEIVER_AS_PLACE = "places= has .* as receivers, but they were taken as places"
SPELLING = "The log has .* which does not apply to it"
TRAITS_DIFFER = "In subjects=, the rows of .* differ in"
UNLISTED_TAG = "Skipped .* with codes that subjects= does not list"

# Binning
LONG_GAP = "Split records at"
LOST_SIGHTINGS = "A step shows one place, so binning removed"
LUMPED = "Lumped .* into 'other'"
MIDNIGHT = "Every time is at midnight"
SPEED_UNCHECKED = "Could not check max_speed="
TOO_FAST = "The sightings in .* could be reached only at over"
UNREACHABLE = "Skipped .* could not have reached at max_speed="

# The estimator
ALL_MISSING = "Every row of X that has a weight is missing"
ARBITRARY_EFFECT = "In the steps .* is arbitrary there"
IGNORED_Y = ".* an ignored y"
IMPOSSIBLE = "The score is -inf"
NOT_CONVERGED = "The fit did not converge"
NO_SILENCE = "X has gaps in time but no silence"
NO_TIMES = "The activity curves vary but X has no time column"
SINK = "State .* sink for silence"
STUCK_AT_ZERO = ".* began at 0"

# A cohort
BELIEVED = "Believed .* outside the deployments"
FEW_SIGHTINGS = "There is little to go on for .* with at most 3 sightings"
LEFT_OUT = "Left out the subjects"
LONG_SILENCES = "The silences of .* are far longer"
ONE_PLACE = "The log has only one place"
ON_THE_PRIOR = "The moves, and the hours between sightings, rest on the prior"
RULE_DID_BETTER = "Of .* hidden sightings, .* did better"
TOO_SMALL = "The log is too small to check"

# Effects
HELD_VALUES = "The rows of covariates= are .* apart, but some are absent"
IDLE_COVARIATES = "covariates= plays no part"
NA_AS_MISSING = "In the column .* was taken for a missing value"
NEW_GROUP = "The fit knew no "
NO_INTERVAL = "An effect of .* has no interval"
SMALL_REFERENCE = "Each group of .* which has only"
UNKNOWN_TRAIT = "The .* of .* is not known"
