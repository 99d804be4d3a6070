"""The files of other programs that are known by their headers."""

from typing import NamedTuple

from adhmm_sklearn.io.editions import Rules


class Export(NamedTuple):
    """What a program's file holds, and where."""

    name: str
    columns: dict[str, str]  # by the option that would name each; a header must have them all
    since: int  # the first edition of the rules that knows it
    coordinates: tuple[str, ...] = ()  # the latitude and longitude of the place, if it has them
    marks: tuple[str, ...] = ()  # further columns that a header must have
    kinds: tuple[str, ...] = ()  # the first cells of the rows that are detections, if not all are
    flag: str | None = None  # a column that is false or 0 where the program rejects a row
    na: tuple[str, ...] = ()  # what it writes for an empty cell
    zone: str | None = None  # of its times, if their header does not say
    dayfirst: bool | None = None  # for dates that fit both orders

    @property
    def is_from_0_2(self) -> bool:
        """Whether programs for version 0.2.0 rely on how it was read then."""
        return self.since == 2


def known_exports(exports: tuple[Export, ...], rules: Rules) -> tuple[Export, ...]:
    """Keep those that an edition of the rules knows."""
    return tuple(each for each in exports if each.since <= rules.edition)


_VUE = {"subject": "Transmitter", "place": "Receiver"}
_FATHOM = {"subject": "Full ID", "time": "Device Time (UTC)", "place": "Serial Number"}
_GLATOS = ("deploy_lat", "deploy_long")

# The first that fits a header counts. The places of all that have any are receivers.
LOG_EXPORTS = (
    *(
        Export("VUE", _VUE | {"time": time}, since=2, coordinates=("Latitude", "Longitude"))
        for time in ("Date and Time (UTC)", "Date and Time")
    ),
    *(
        Export("Fathom", _FATHOM, since=3, marks=(mark, "Time"), kinds=("DET", "DET_SENS"))
        for mark in ("DET_DESC", "DET_SENS_DESC")
    ),
    Export("Fathom", _FATHOM, since=2, marks=("DET_DESC", "Time"), kinds=("DET",)),
    Export(
        "GLATOS",
        {"subject": "animal_id", "time": "detection_timestamp_utc", "place": "station"},
        since=2,
        coordinates=_GLATOS,
    ),
    Export(
        "PTAGIS",
        {"subject": "Tag Code", "time": "Event Date Time Value", "place": "Event Site Code Value"},
        since=2,
        dayfirst=False,
    ),
    # The site joins words with hyphens, its API with underscores, and R with dots.
    *(
        Export(
            "Movebank",
            {"subject": subject.replace("-", joint), "time": "timestamp"},
            since=3,
            coordinates=(f"location{joint}lat", f"location{joint}long"),
            marks=(f"location{joint}lat", f"location{joint}long"),
            flag="visible",
            na=("NA",),
            zone="UTC",
        )
        for subject in ("individual-local-identifier", "individual-id")
        for joint in "-_."
    ),
    # tsCorrected is ts, but for receivers whose clock was not set to UTC.
    *(
        Export(
            "Motus",
            {"subject": "motusTagID", "time": time, "place": "recvDeployName"},
            since=3,
            coordinates=("recvDeployLat", "recvDeployLon"),
            flag="motusFilter",
            na=("NA",),
            zone="UTC",
        )
        for time in ("tsCorrected", "ts")
    ),
    # A deployment is one tag on one animal, while a tag with two sensors has two transmitter_id.
    *(
        Export(
            "IMOS",
            {"subject": subject, "time": "detection_datetime", "place": "station_name"},
            since=3,
            coordinates=("receiver_deployment_latitude", "receiver_deployment_longitude"),
            marks=("installation_name",),
            na=("NA", "null"),
            zone="UTC",
        )
        for subject in ("transmitter_deployment_id", "transmitter_id")
    ),
    Export(
        "ETN",
        {"subject": "animal_id", "time": "date_time", "place": "station_name"},
        since=3,
        coordinates=("deploy_latitude", "deploy_longitude"),
        marks=("acoustic_tag_id",),
        na=("NA",),
        zone="UTC",
    ),
)
PLACE_EXPORTS = (
    Export(
        "GLATOS",
        {"place": "station", "start": "deploy_date_time", "end": "recover_date_time"},
        since=2,
        coordinates=_GLATOS,
        zone="UTC",
    ),
)
SUBJECT_EXPORTS = (
    Export(
        "ETN",
        {"subject": "animal_id", "start": "release_date_time"},
        since=3,
        marks=("acoustic_tag_id",),
        na=("NA",),
        zone="UTC",
    ),
)
