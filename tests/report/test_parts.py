from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from adhmm_sklearn.events.covariates import Term
from adhmm_sklearn.events.places import PlaceTable
from adhmm_sklearn.io.labels import Labels
from adhmm_sklearn.messages.text import Message
from adhmm_sklearn.report import facts
from adhmm_sklearn.report.colours import colour_places
from adhmm_sklearn.report.effects import tell_effects
from adhmm_sklearn.report.facts import MainMoves, Move
from adhmm_sklearn.report.page import sort_notes
from adhmm_sklearn.report.pictures import regions
from adhmm_sklearn.report.verdict import HYPERPARAMETERS, METHODS, Verdict, worst_band
from adhmm_sklearn.subjectwise.hyperparameters import UNITS
from adhmm_sklearn.subjectwise.models import BASELINES, Band, Selection, check_table
from adhmm_sklearn.subjectwise.ratios import Effects


def flows(*rows):
    table = pd.DataFrame(list(rows), columns=["origin", "destination", "hour", "moves", "seen"])
    ends = {name: Labels.of(table[name]) for name in ("origin", "destination")}
    return ends | {name: table[name].to_numpy() for name in ("hour", "moves", "seen")}


def verdict(right, away=None, is_new_fit=True):
    selection = Selection(check=right and check_table(right, 0.9, 100))
    return Verdict.of(SimpleNamespace(selection=selection, away=away), is_new_fit)


def test_notes_are_sorted_by_kind_and_an_unknown_one_needs_action():
    notes = [Message(kind, "The same words.") for kind in ("export", "stray_times", "new")]
    action, others = sort_notes([*notes, "Plain text."])
    assert [getattr(note, "kind", None) for note in action] == ["stray_times", "new", None]
    assert [note.kind for note in others] == ["export"]


def test_every_rule_and_hyperparameter_has_its_words():
    assert list(METHODS) == ["model", *BASELINES]
    assert HYPERPARAMETERS.keys() == UNITS.keys()


@pytest.mark.parametrize("away", [None, "away"])
@pytest.mark.parametrize(
    ("right", "care", "rule"),
    [
        ([0.9, 0.7, 0.8, 0.6], False, ""),
        ([0.5, 0.2, 0.3, 0.1], True, ""),
        ([0.9, 0.7, 0.95, 0.6], False, "A simple rule did better."),
        ([0.5, 0.2, 0.6, 0.1], True, "A simple rule did better."),
        ([0.904, 0.7, 0.896, 0.6], False, "A simple rule did as well."),
    ],
)
def test_the_verdict_says_when_a_rule_won_whatever_else_it_says(right, care, rule, away):
    found = verdict(right, away)
    assert found.answer.startswith("Use with care.") == care
    assert found.answer.endswith(f"{right[0]:.0%} of the time. {rule}".strip())
    assert f"nearest in time, placed {right[2]:.0%}" in found.grounds
    assert found.is_poor == bool(care or rule or away)


def test_the_verdict_of_a_stored_model_is_about_the_fitted_log():
    for right in [0.9, 0.7, 0.8, 0.6], None:
        assert "fitted to" not in verdict(right).grounds
        assert "the log that the model was fitted to" in verdict(right, is_new_fit=False).grounds
    assert verdict(None)[::2] == ("The model was not checked.", True)


def test_the_worst_band_is_not_one_of_a_few_sightings():
    bands = Band(0.2, 0.9, 3), Band(0.6, 0.4, 50), Band(0.9, 0.95, 500)
    assert worst_band(bands) == bands[1]


def test_moves_add_up_and_leave_out_what_is_no_place(monkeypatch):
    monkeypatch.setattr(facts, "_MAX_PIECES", 2)
    moves = MainMoves(1800, unlisted=["other"])
    for _ in range(3):
        moves.add_flows(flows(("a", "b", 8, 6, 3), ("a", "b", 9, 1, 1), ("b", "a", 17, 16, 1)))
    moves.add_flows(flows(("a", "other", 0, 99, 0), ("a", "c", 0, 0.1, 0)))
    main = moves.main(10)
    assert [move[:4] for move in main] == [("b", "a", 48, 3), ("a", "b", 21, 12)]
    assert [move.inferred for move in main] == [True, False]
    assert [move.busiest for move in main] == ["", "08\N{EN DASH}09 h"]  # three are too few


def test_the_busiest_hours_may_span_midnight_and_are_seldom_found_in_noise():
    def busiest(counts):
        return Move("a", "b", counts.sum(), counts.sum(), counts.astype(float)).busiest

    counts = np.ones(24, int)
    counts[[23, 0, 1]] = 12
    assert busiest(counts) == "23\N{EN DASH}02 h"
    noise = np.random.default_rng(0).multinomial(30, np.full(24, 1 / 24), size=200)
    assert np.mean([bool(busiest(each)) for each in noise]) < 0.1


def test_places_share_a_colour_only_if_no_subject_has_both():
    subjects = [{"town": 1, f"house {n}": 9, f"office {n}": 5, "away": 99} for n in range(12)]
    colours = colour_places(["town", "house 0", "house 1"], subjects, ["away"])
    assert len(colours) == 25
    assert len({colours[place] for place in ("town", "house 0", "house 1")}) == 3
    assert all(len({colours.get(place) for place in own}) == 4 for own in subjects)
    many = colour_places([], [{place: place for place in range(40)}], [])
    assert len(set(many.values())) == len(many) < 40
    assert sorted(many) == list(range(40 - len(many), 40))


@pytest.mark.parametrize("minutes", [10, 45, 90, 360])
def test_a_move_made_alike_at_every_step_has_no_busiest_time(minutes):
    moves = MainMoves(60 * minutes)
    moves.add_flows(flows(*(("a", "b", start // 60, 1, 10) for start in range(0, 1440, minutes))))
    (move,) = moves.main(1)
    assert (np.ptp(move.by_time), move.busiest) == (0, "")


def test_crowds_get_close_ups_and_evenly_spread_places_do_not():
    def mapped(xs):
        table = PlaceTable({x: np.array([x, 0.0, 0.0]) for x in xs})
        return [each.places for each in regions(dict.fromkeys([*xs, "unlisted"], 1.0), table)]

    assert mapped([0]) == []
    assert mapped([0, 1, 2, 3]) == [[0, 1, 2, 3]]
    assert mapped([0, 1, 2, 900, 901, 902])[1:] == [[0, 1, 2], [900, 901, 902]]


def test_a_ratio_that_overflows_is_still_told():
    coef, margins = np.array([[5000.0], [np.log(2)]]), np.array([[1000.0], [np.log(1.25)]])
    effects = Effects((Term("dose"),), coef, margins, np.zeros(1), np.ones(1, bool), 0 * coef)
    assert tell_effects(effects) == [
        "With 'dose' one unit higher, subjects moved inf times as often (inf to inf), and were "
        "seen 2.00 times as often (1.60 to 2.50)."
    ]
