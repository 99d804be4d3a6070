"""The modelling constants of `SubjectwiseHMM`, each with its reason."""

import math

# Floors

# A prior that should only keep an estimate off zero has this many pseudo-counts.
SLIGHT = 0.1
# A weight that should rule nothing out keeps this much.
LEAST_WEIGHT = 1e-3
# Added to the chance of what happened, so that one surprise cannot outweigh all else.
SURPRISE = 0.01

# The hyperparameters

# The values that cross-validation may choose. It estimates the rate under a firm weight, since
# under a weak prior the predictions hardly depend on the rate.
WEIGHTS, FIRM_WEIGHT = (2.0, 8.0, 32.0, 128.0), 8.0
FREEDOMS = (0.0, 0.5, 1.0, 2.0)
POOLINGS = (0.0, 10.0, 1000.0)
# The rate is doubled until a place is picked afresh this often in a step, so in nearly every one.
MOST_PICKS = 3.0
# The moves made for each change of place that is seen have a half-normal prior on their log2, with
# this scale. It decides where the sightings are too few to tell a high rate from a higher.
DOUBLINGS_SCALE = 1.5
# However rarely subjects are seen elsewhere, a fresh pick of a place is a move with this chance.
LEAST_DIVERSITY = 0.1

# A subject's model

# Where a place's moves go has so many pseudo-moves, times the root of the prior's weight.
PSEUDO_MOVES = 7.0
# The pseudo-steps behind the start and the chance of a sighting. With away states they are slight,
# since they would make subjects easier or harder to hear, and so change their time away.
PRIOR_STRENGTH = 2.5
# An over-relaxed step gains most of what is left to gain, so the tolerance can be loose.
TOLERANCE = 0.2
# Moves between places that were seen once settle slowly, and change no answer. Beyond this many
# such places, the tolerance grows with the number of their pairs.
RARE_PLACES = 10
# Added to each place's sightings, so that a place that was never seen can still be reached.
LEAST_POPULARITY = 0.3
# A start keeps off the bounds, from which EM could not move it.
HIGHEST_CHANCE = 0.99
# With fewer sightings, a subject takes the cohort's curves and detection.
SIGHTINGS_FOR_CURVES = 30
# A place with this share of a subject's sightings is one of its main places.
MAIN_SHARE = 0.2
# The share of time at unseen places is itself rough, so a few corrections come near enough to it.
MATCHING_STEPS = 2

# Partial pooling

# A subject gets a state for at most so many places that it passed without ever being seen there,
# each of which it is expected to have passed this often.
MAX_PASSED, LEAST_PASSES = 10, 0.05
# They are sought among this many places, at most two moves from its own.
N_NEAR = 30
# Each further move discounts a route by this factor, so that the sum over routes converges.
ROUTE_DISCOUNT = 0.9
# With more shared places, a joint model is too slow, and pooling uses the plain counts.
JOINT_PLACES = 100
# Left to converge, the joint model explains bursts of sightings by loops of moves that were never
# made, and places subjects no better.
JOINT_ITERATIONS = 5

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
N_FOLDS, N_CHOOSING = 5, 2
ENOUGH_HELD_OUT, ENOUGH_FITS = 1_000, 120
# Blocks double in length until held-out sightings lie this near to the depth of an unseen step,
# but not so far that fewer than so many blocks hold sightings.
DEPTH_SHARE, FEWEST_BLOCKS = 0.7, 150
# A subject counts by n / (n + this) for its n held-out sightings, or its luck would decide.
HALF_WEIGHT_SIGHTINGS = 2
# A candidate is first tried on this share of the fits, since most are plainly worse by then.
FIRST_LOOK = 1 / 3
# The baseline "usual place" lets sightings vote with a Gaussian weight of this width in hours.
VOTE_HOURS = 1.2
# A baseline that does better by more than this earns a warning.
BASELINE_MARGIN = 0.02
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

# Held-out sightings cannot show trips that are too short to be seen, so they are surer of the rate
# of moving than they should be. Each refit scales it by a log-normal factor with this sd. The rate
# from the counts is trusted as far.
LEVEL_SD = math.log(2)
# A refit may stop at this many times the fit's tolerance, since its random weights and prior take
# it much further from the fit than its last iterations would. Beyond it, the coverage falls.
REFIT_TOLERANCES = 5

# Effects

# The shared model's states: a subject's main places by rank, and two for all the rest. A main place
# has at least so many visits, since one return may be chance.
RANKED_STATES, FEWEST_VISITS = 8, 3
# Subjects differ in their log chances to move and to be seen by about a doubling. Clustering
# makes the intervals hold whether or not that is so.
INTERCEPT_SD = math.log(2)
# Sightings are thinned to the rate at this quantile of the steps, so that a few extreme values do
# not cost most of them. The result is averaged over so many thinnings.
THINNED_TO, N_THINNINGS = 0.02, 6
# If every sighting would be kept with this chance, thinning is not worth its time.
LITTLE_THINNING = 0.95
# Errors are clustered in at most so many stretches of time. Shocks such as holidays last for weeks,
# so those are whole weeks if the log has this many, and else whole days.
N_STRETCHES, FEWEST_WEEKS = 12, 8
# An interval needs the degrees of freedom of this many equal subjects, and stretches if in time.
FEWEST_CLUSTERS = 3
# It also needs this many changes of place, or sightings, on either side of a comparison.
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
