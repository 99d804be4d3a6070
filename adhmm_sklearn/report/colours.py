"""One colour for each place, throughout the report."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

# None is pale, since paleness stands for doubt. The first nine are those of the displays.
_PALETTE = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#bcbd22"),
    *("#17becf", "#16207a", "#f5c400", "#0a4f33", "#c2129b", "#6ee020", "#6b0f2a", "#4b2ee8"),
)
NO_COLOUR = "#555555"


def colour_places(
    groups: Iterable[Mapping[Any, float]], left_out: Collection[Any]
) -> dict[Any, str]:
    """Colour the main places of each group, which gives the hours of places shown together.

    There can be far more places than colours that the eye tells apart. So places that are never
    shown together may share one, and a place for which none is left has none. The larger a place's
    share of a group, the sooner it chooses.
    """
    claims: dict[Any, float] = {}
    beside: dict[Any, set[Any]] = defaultdict(set)
    for hours in groups:
        main = sorted((p for p in hours if p not in left_out), key=lambda p: -hours[p])
        main, total = main[: len(_PALETTE)], sum(hours[place] for place in main) or 1
        for place in main:
            claims[place] = claims.get(place, 0) + hours[place] / total
            beside[place].update(main)
    colours: dict[Any, str] = {}
    for place in sorted(claims, key=lambda p: -claims[p]):
        taken, uses = {colours.get(other) for other in beside[place]}, Counter(colours.values())
        if free := [colour for colour in _PALETTE if colour not in taken]:
            colours[place] = min(free, key=uses.__getitem__)
    return colours


def ink_on(colour: str) -> str:
    """Give black or white, whichever is easier to read on a colour."""
    red, green, blue = bytes.fromhex(colour[1:])
    return "black" if 0.3 * red + 0.59 * green + 0.11 * blue > 130 else "white"
