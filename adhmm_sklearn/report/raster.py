"""A subject's timeline as one image of a fixed layout. The report writes its labels as text.

Axes, ticks and their text would take over ten times as long to draw.
"""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from adhmm_sklearn.summaries.lanes import MAX_COLUMNS, MAX_ROWS, Lanes

# In pixels, as in the report's style sheet. A lane has its bars, a line, and its sightings' ticks.
_LANE, _BAR, _GAP = 18, 13, 6
_BLACK, _DARK, _GREY, _WHITE = 0, 70, 200, 255


class TimelineImage(NamedTuple):
    """The lanes, and their image with the calendar below."""

    lanes: Lanes
    png: bytes
    height: int

    @classmethod
    def of(cls, lanes: Lanes, colours: list[str]) -> "TimelineImage":
        """Paint the lanes, with a colour for each of their places."""
        rgb = lanes.rgb(colours)
        parts = [_paint_lanes(lanes, rgb)]
        if lanes.period > 1:  # else a day is one step, and a calendar would tell no more
            parts += [
                np.full((_GAP, MAX_COLUMNS, 3), _WHITE, np.uint8),
                _paint_calendar(lanes, rgb),
            ]
        image = np.concatenate(parts)
        dashes = np.flatnonzero(np.arange(len(image)) % 8 < 5)
        image[np.ix_(dashes, _x(lanes, lanes.cuts()))] = _BLACK
        return cls(lanes, _png(image), len(image))


def _png(image: np.ndarray) -> bytes:
    """Encode bytes of shape (height, width, 3), so that a timeline needs no library of images."""
    height, width, _ = image.shape
    rows = np.diff(image.reshape(height, -1), axis=0, prepend=np.uint8(0))
    rows = np.insert(rows, 0, 2, axis=1)  # PNG's filter 2: the difference from the row above
    header = struct.pack(">2I5B", width, height, 8, 2, 0, 0, 0)  # 8 bits of red, green and blue
    chunks = b"IHDR" + header, b"IDAT" + zlib.compress(rows.tobytes()), b"IEND"
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )


def _x(lanes: Lanes, days: np.ndarray) -> np.ndarray:
    return np.minimum(days * MAX_COLUMNS / lanes.n_days, MAX_COLUMNS - 1).astype(int)


def _hatching(height: int) -> np.ndarray:
    is_line = np.add.outer(np.arange(height), np.arange(MAX_COLUMNS)) % 5 == 0
    return np.where(is_line, _GREY - 30, _WHITE)[..., None]


def _paint_lanes(lanes: Lanes, rgb: np.ndarray) -> np.ndarray:
    edges, heights, seen = lanes.bars()
    middles = (np.arange(MAX_COLUMNS) + 0.5) * lanes.n_days / MAX_COLUMNS
    # Rounded up, so that a brief visit in a long record still shows.
    pixels = np.ceil(_BAR * heights[:, np.searchsorted(edges, middles) - 1] - 1e-6)
    image = np.full((lanes.n_lanes, _LANE, MAX_COLUMNS, 3), _WHITE, np.uint8)
    for lane, colour in enumerate(np.rint(255 * rgb)):
        fill = _hatching(_BAR) if lanes.has_away and lane == lanes.n_lanes - 1 else colour
        is_bar = np.arange(_BAR, 0, -1)[:, None] <= pixels[lane]
        np.copyto(image[lane, 1 : _BAR + 1], fill, "unsafe", is_bar[..., None])
    image[:, _BAR + 1] = _GREY
    rows, columns = np.nonzero(seen)
    image[rows, _BAR + 1 :, _x(lanes, edges[columns] + edges[1] / 2)] = _BLACK
    return image.reshape(-1, MAX_COLUMNS, 3)


def _paint_calendar(lanes: Lanes, rgb: np.ndarray) -> np.ndarray:
    cells = lanes.calendar(rgb).astype(np.float32)
    for axis, size in enumerate([MAX_ROWS, MAX_COLUMNS]):
        cells = cells.take(np.arange(size) * cells.shape[axis] // size, axis)
    image = 255 * cells[..., :3]
    if lanes.has_away:
        image += (1 - cells[..., 3:]) * (_hatching(MAX_ROWS) - image)
    days, hours = lanes.dots()
    x, y = _x(lanes, days), (hours * MAX_ROWS / 24).astype(int)
    ink = np.where(image[y, x].mean(axis=1, keepdims=True) < _DARK, _WHITE, _BLACK)
    for left, up in np.ndindex(2, 2) if lanes.n_days <= MAX_COLUMNS / 4 else [(0, 0)]:
        image[np.maximum(y - up, 0), np.maximum(x - left, 0)] = ink
    return np.rint(image).astype(np.uint8)
