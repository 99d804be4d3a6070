"""Every modelling constant of `SubjectwiseHMM`, with its reason."""

import math
from typing import NamedTuple


class Preset(NamedTuple):
    """The hyperparameters that suit one kind of movement. Public names call it a recipe.

    Attributes
    ----------
    mobility : float or None
        The share of a place's pseudo-steps that choose a place afresh by its popularity, so that a
        place that is seldom seen is soon left. With None, every place is left at the mean rate
        that the sightings show.
    pseudo_steps : float
        The weight of that chance to leave. Without `mobility` it counts departures.
    pseudo_moves : float
        The weight of popularity and nearness in where a place's moves go.
    curve_weight, contrast_weight : float
        Shrinkage weights: how much of the population's log curve of moves is expected at a
        subject's main places, and how much of its contrast between the top place and the others.
    smoothness, destination_smoothness : float or None
        Of the subject's own curves. None does without that curve.
    """

    mobility: float | None
    pseudo_steps: float
    pseudo_moves: float
    curve_weight: float
    contrast_weight: float
    smoothness: float | None
    destination_smoothness: float | None


PRESETS = {
    # Subjects keep returning to their main places, each at its own, loose hours.
    "routine": Preset(0.5, 3.0, 10.0, 0.5, 0.25, 1.0, 0.5),
    # They keep sharp hours, and much the same as each other.
    "timetable": Preset(0.5, 3.0, 10.0, 1.0, 1.0, 0.2, 0.5),
    # They stay or drift on, with no home to return to.
    "steady": Preset(None, 3.0, 5.0, 1.0, 0.25, 1.0, None),
    # They move faster than the steps, so the last place says next to nothing of the next.
    "restless": Preset(1.0, 10_000.0, 30.0, 0.0, 0.0, None, 3.0),
}


class Candidate(NamedTuple):
    """A preset by name, and the weight of the other subjects' moves, in pseudo-moves."""

    name: str = "routine"
    pooling: float = 0.0

    @property
    def preset(self) -> Preset:
        """The hyperparameters."""
        return PRESETS[self.name]


# A subject's model

# Firm enough that a place which was seen once does not keep the subject.
PRIOR_STRENGTH = 2.5
# An over-relaxed step gains most of what is left to gain, so its tolerance can be the looser one.
TOLERANCE, OVER_RELAXED_TOLERANCE = 0.01, 0.2
# Moves between places that were seen once settle slowly, and change no answer. Beyond this many
# such places, the tolerance grows with the number of their pairs.
RARE_PLACES = 10
# Added to each place's sightings, so that a place that was never seen can still be reached.
LEAST_POPULARITY = 0.3
# Caps on a chance to leave that comes from counts: a subject's own, and the pooled one. Changes of
# place between sightings that are a step apart would otherwise rule out staying.
FASTEST_OWN, FASTEST_POOLED = 0.5, 0.8
# A start keeps off the bounds, from which EM could not move it.
HIGHEST_CHANCE = 0.99
# With fewer sightings, a subject takes the population's curves and learns none of its own.
SIGHTINGS_FOR_CURVES = 30
# A place with this share of a subject's sightings is one of its main places.
MAIN_SHARE = 0.2
# A record is thin if it has fewer sightings than these, and so many more in each step. Its fit ends
# near its prior, and so starts there.
THIN_SIGHTINGS, THIN_SHARE = 2, 0.015

# Places that were never seen

# However few places are seen twice, the known ones keep a share of the moves.
MOST_TO_OTHER = 0.9
# The estimate is itself rough, so a few corrections of the share of moves come near enough.
MATCHING_STEPS = 2

# Being out of range

# The chances in a step to go out of range and to come back, and the pseudo-steps behind them.
TO_AWAY, FROM_AWAY, AWAY_STEPS = 0.05, 0.02, 20.0
# The share of returns that are to the place where the subject was last seen.
RETURNS = 0.5
# Most changes of place pass through an away state, so direct ones have a low cap.
FASTEST_DIRECT = 0.3
# The usual prior on sightings would make subjects easier to see, and so more often away.
AWAY_PRIOR_STRENGTH = 0.1
# From a start that gives every silence to the places, the away states would stay empty.
AWAY_FIRST_DETECTION = 0.5

# Partial pooling

# The strengths that cross-validation tries besides none: some pooling, and all but complete.
POOLINGS = (10.0, 1000.0)
# A subject gets a state for at most so many places that it passed without ever being seen there,
# each of which it is expected to have passed this often.
MAX_PASSED, LEAST_PASSES = 10, 0.05
# They are sought among this many places, at most two moves from its own.
N_NEAR = 30
# Each further move discounts a route by this factor, so that the sum over routes converges.
ROUTE_DISCOUNT = 0.9
# The chance of a route that nobody else took, which keeps such a move from weighing infinitely.
UNKNOWN_ROUTE = 0.01
# With more shared places, a joint model is too slow, and pooling uses the plain counts.
JOINT_PLACES = 100
# Left to converge, the joint model explains bursts of sightings by loops of moves that were never
# made, and places subjects no better.
JOINT_ITERATIONS = 5
# Everybody's moves together need little of a prior.
JOINT_PSEUDO_MOVES, JOINT_PSEUDO_STEPS = 1.0, 10.0
# The joint model's expected moves are left out below this, to keep the counts sparse.
LEAST_JOINT_MOVES = 0.01
# The moves made for each change of place that is seen have a half-normal prior on their log2, with
# this scale and this highest value.
DOUBLINGS_SCALE, MOST_DOUBLINGS = 1.5, 4
# A subject that is nearly always at one place still has this chance to pick another.
LEAST_DIVERSITY = 0.1

# Distance decay

# The exponents that are tried.
DECAYS = tuple(quarters / 4 for quarters in range(25))
# However far apart two places are, a move between them keeps this weight.
LEAST_NEARNESS = 1e-4
# Only the quickest moves count, since a long gap may hold several and make them look longer.
QUICKEST_SHARE = 0.25
# A subject's most often seen places are enough, and the cost grows with their square.
DECAY_PLACES = 300

# Cross-validation

# Subjects are added to the sample until it reaches one of these, which bounds the cost.
SAMPLE_SUBJECTS, SAMPLE_SIGHTINGS, SAMPLE_STEPS = 2_000, 6_000, 250_000
# A long record is cut, so that it does not fill the sample alone.
SIGHTINGS_EACH, STEPS_EACH = 1_500, 25_000
# The work of a fit is its steps times the square of its places. Records are cut to even shares of
# this much, but only as far as that is needed.
SAMPLE_WORK = 60_000_000
# Sightings are held out from at most this many subjects. The others serve the prior.
MAX_ASKED = 400
# A log with fewer sightings that can be held out is too small to cross-validate.
FEWEST_SIGHTINGS = 40
# Some folds choose and others measure, so that the choice does not flatter the figure. Folds are
# used until they hold out so many sightings, or cost so many fits for each candidate.
N_FOLDS = 5
CHOOSING, MEASURING = range(2), range(2, N_FOLDS)
ENOUGH_HELD_OUT, ENOUGH_FITS = 1_000, 120
# Blocks double in length until held-out sightings lie this near to the depth of an unseen step,
# but not so far that fewer than so many blocks hold sightings.
DEPTH_SHARE, FEWEST_BLOCKS = 0.7, 150
# A subject counts by n / (n + this) for its n held-out sightings, or its luck would decide.
HALF_WEIGHT_SIGHTINGS = 2
# Added to a probability before its logarithm, so that one surprise cannot decide the choice.
SURPRISE = 0.01
# Probabilities will be calibrated, so each candidate is scored at its best inverse temperature.
INVERSE_TEMPERATURES = (0.4, 0.55, 0.7, 0.85, 1.0, 1.15, 1.3)
# The one-standard-error rule: the default stays unless it loses by more than this.
DEFAULT_MARGIN = 1
# The race drops a candidate that is this many standard errors behind the best or, after a whole
# fold, this many behind the default, which it would have to beat.
CLEARLY_BEHIND, UNPROMISING = 3, 1
# With this many subjects in a fold, the race starts on one in so many of them.
MANY_SUBJECTS, FIRST_HEAT = 15, 3
# Held-out sightings that lie days apart cannot tell a move a day from a move a step. So "restless"
# is tried only if this share of sightings are a step apart, and this share of those have moved.
ADJACENT_SHARE, MOVED_SHARE = 1 / 5, 1 / 3
# The baseline "usual place" lets sightings vote with a Gaussian weight of this width in hours, and
# a small constant one, by which popularity decides at hours with no sighting.
VOTE_HOURS, LEAST_VOTE = 1.2, 1e-3
# A baseline that does better by more than this earns a warning.
BASELINE_MARGIN = 0.02
# The presets with mobility send a subject back to its usual place within a few steps. They are
# tried only if, after a longer silence, subjects are found there at least this share of the times
# that its popularity predicts. Animals that drift show under 0.3, and people and birds over 0.5.
FORGETTING_STEPS, RETURNING_SHARE = 4, 0.4
# With less of the held-out sightings placed right, the moves between sightings rest on the prior.
MOSTLY_RIGHT = 0.5

# Calibration

# Beyond this, the chain's certainty says nothing more.
SUREST = 1 - 1e-3
# The ridge penalty, and the bounds, on the log slope and the intercept. Zero is no change.
CALIBRATION_RIDGE, CALIBRATION_BOUNDS = 2, ((-3, 1), (-5, 5))
# The highest confidence in a log that gives too little to measure.
CAUTIOUS_CEILING = 0.8
# The edges between the bands of confidence that are reported.
BANDS = (0.3, 0.5, 0.7, 0.9)

# Intervals

# Held-out sightings hardly test how often subjects move unseen. So the prior's rate of leaving gets
# a factor that all subjects share, with a log-normal prior in which a doubling is one sd.
LEVEL_SD = math.log(2)
# A drawn prior keeps this part of its centre, so that it rules out no move.
LEAST_OF_CENTRE = 1e-3

# Effects

# The shared model's states: a subject's main places by rank, and the rest.
RANKED_STATES = 8
# Subjects differ in their log chances to move and to be seen by about a doubling. Clustering
# makes the intervals hold whether or not that is so.
INTERCEPT_SD = math.log(2)
# Taking out the means by phase and by subject in turn converges within a few sweeps.
DEMEANING_SWEEPS = 5
# Sightings are thinned to the rate at this quantile of the steps, so that a few extreme values do
# not cost most of them. The result is averaged over so many thinnings.
THINNED_TO, N_THINNINGS = 0.02, 6
# If every sighting would be kept with this chance, thinning is not worth its time.
LITTLE_THINNING = 0.95
# Errors are clustered in at most so many stretches of time. Shocks such as holidays last for weeks,
# so those are whole weeks if the log has this many, and else whole days.
N_STRETCHES, FEWEST_WEEKS = 12, 8
# An interval needs this effective number of subjects, and of stretches for an effect in time.
FEWEST_CLUSTERS = 3
# It also needs this many changes of place, or sightings, on either side of a covariate's mean.
FEWEST_EVENTS = 5
# A vague normal prior on the log ratio for one sd of a covariate keeps every estimate finite.
EFFECT_SD = 2.0
# Subjects are taken until they have so many steps. Beyond that, the shared days bound the error.
EFFECTS_STEPS = 5_000_000

# Warnings

# A subject with no more sightings than this gives little to go on.
FEW_SIGHTINGS = 3
# A silence looks like absence if it lasts this many days, and should have held this many sightings
# at the rate of the rest of the record.
ABSENT_DAYS, MISSED_SIGHTINGS = 3, 50
