"""One colour for each place, throughout the report."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from math import inf
from typing import Any

from adhmm_sklearn.summaries.lanes import PALETTE


def colour_places(
    main: Sequence[Any], subjects: Iterable[Mapping[Any, float]], left_out: Collection[Any]
) -> dict[Any, str]:
    """Colour the main places of all, and then those of some subjects, given their hours.

    There can be far more places than colours that the eye tells apart. So places of different
    subjects may share one, and a place for which none is left has none. The larger a place's shares
    of the subjects' hours, the sooner it chooses.
    """
    claims: dict[Any, float] = dict.fromkeys(main, inf)
    beside: dict[Any, set[Any]] = defaultdict(set, {place: set(main) for place in main})
    for hours in subjects:
        total = sum(hours.values()) or 1
        for place in hours:
            claims[place] = claims.get(place, 0) + hours[place] / total
            beside[place].update(hours)
    colours: dict[Any, str] = {}
    # A colour is the better known, and the worse to share, the sooner and the more it was chosen.
    known = dict.fromkeys(PALETTE, 0.0)
    for place in sorted((p for p in claims if p not in left_out), key=lambda p: -claims[p]):
        taken = {colours.get(other) for other in beside[place]}
        if free := [colour for colour in PALETTE if colour not in taken]:
            colours[place] = min(free, key=known.__getitem__)
            known[colours[place]] += 1 / len(colours)
    return colours


def ink_on(colour: str) -> str:
    """Give black or white, whichever is easier to read on a colour."""
    red, green, blue = bytes.fromhex(colour[1:])
    return "black" if 0.3 * red + 0.59 * green + 0.11 * blue > 130 else "white"
