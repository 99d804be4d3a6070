"""The exports of other programs that are recognised by their headers."""

from typing import NamedTuple


class Export(NamedTuple):
    """What a program's file holds, and where."""

    name: str
    columns: dict[str, str]  # by the option that would name each; a header must have them all
    coordinates: tuple[str, ...] = ()  # the latitude and longitude of the place, if it has them
    marks: tuple[str, ...] = ()  # further columns that a header must have
    where: tuple[tuple[int, str], ...] = ()  # the rows that are detections, if not all are
    zone: str | None = None  # of its times, if their header does not say
    dayfirst: bool | None = None  # for dates that fit both orders


_VUE = {"subject": "Transmitter", "place": "Receiver"}
_GLATOS = ("deploy_lat", "deploy_long")

# The places of all these are receivers.
LOGS = (
    Export("VUE", _VUE | {"time": "Date and Time (UTC)"}, ("Latitude", "Longitude")),
    Export("VUE", _VUE | {"time": "Date and Time"}, ("Latitude", "Longitude")),
    Export(
        "Fathom",
        {"subject": "Full ID", "time": "Device Time (UTC)", "place": "Serial Number"},
        marks=("DET_DESC", "Time"),
        where=((1, "DET"),),
    ),
    Export(
        "GLATOS",
        {"subject": "animal_id", "time": "detection_timestamp_utc", "place": "station"},
        _GLATOS,
    ),
    Export(
        "PTAGIS",
        {"subject": "Tag Code", "time": "Event Date Time Value", "place": "Event Site Code Value"},
        dayfirst=False,
    ),
)
PLACES = (
    Export(
        "GLATOS",
        {"place": "station", "start": "deploy_date_time", "end": "recover_date_time"},
        _GLATOS,
        zone="UTC",
    ),
)
