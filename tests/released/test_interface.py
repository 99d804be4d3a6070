"""A call that worked in a release keeps working, with the same defaults."""

import json
from pathlib import Path

import pytest

from tests.released.interface import flags, look_up, parameters

RELEASED = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(Path(__file__).parent.glob("*/interface.json"))
}
SIGNATURES = [(release, name) for release in RELEASED for name in RELEASED[release]["signatures"]]


def can_replace(now, then):
    """Tell whether parameters take every call that earlier ones took."""
    positional = [each for each in then if each.startswith("POSITIONAL")]
    added = [each for each in now if each not in then]
    return (
        now[: len(positional)] == positional
        and set(then) <= set(now)
        and all("=" in each or each.startswith("VAR_") for each in added)
    )


@pytest.mark.parametrize(("release", "name"), SIGNATURES)
def test_a_released_signature_still_holds(release, name):
    assert can_replace(parameters(look_up(name)), RELEASED[release]["signatures"][name])


def test_the_comparison_notices_a_break():
    then = ["POSITIONAL_OR_KEYWORD a", "KEYWORD_ONLY b=1"]
    assert can_replace([*then, "KEYWORD_ONLY c=2"], then)
    assert not can_replace([*then, "KEYWORD_ONLY c"], then)
    assert not can_replace([then[0], "KEYWORD_ONLY b=2"], then)
    assert not can_replace(["POSITIONAL_OR_KEYWORD c=2", *then], then)


@pytest.mark.parametrize("release", RELEASED)
def test_every_released_flag_still_parses(release):
    now, released = flags(), RELEASED[release]["flags"]
    for flag, then in released.items():
        assert now[flag]["takes a value"] == then["takes a value"], flag
        assert now[flag]["required"] <= then["required"], flag
        assert set(now[flag]["choices"]) >= set(then["choices"]), flag
    assert not [flag for flag in now.keys() - released.keys() if now[flag]["required"]]
