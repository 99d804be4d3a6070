"""The files of other programs that are known by their headers."""

from functools import partial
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
    own_times: str = ""  # a pattern for its further columns in that zone, as `normalized` has them
    zone_needs_tz: bool = False  # whether its times are near enough to local to serve as they are
    details: tuple[tuple[str, str], ...] = ()  # columns that it may have, each after its role
    time_wins: bool = True  # over a further column "time"

    @property
    def is_from_0_2(self) -> bool:
        """Whether programs for version 0.2.0 rely on how it was read then."""
        return self.since == 2

    @property
    def yields_to_names(self) -> bool:
        """Whether it names no column for programs that name the first, as they once had to."""
        return self.since >= 4


def known_exports(exports: tuple[Export, ...], rules: Rules) -> tuple[Export, ...]:
    """Keep those that an edition of the rules knows, as it knows them."""

    def as_known(export: Export) -> Export:
        if not rules.knows_export_clocks:
            export = export._replace(
                own_times="", zone=None if export.zone_needs_tz else export.zone
            )
        details = export.details if rules.reads_export_details else ()
        return export._replace(details=details, time_wins=rules.prefers_export_time)

    return tuple(as_known(each) for each in exports if each.since <= rules.edition)


_VUE = {"subject": "Transmitter", "place": "Receiver"}
_FATHOM = {"subject": "Full ID", "time": "Device Time (UTC)", "place": "Serial Number"}
_GLATOS = ("deploy_lat", "deploy_long")
_DEPLOYED = {"place": "station", "start": "deploy_date_time", "end": "recover_date_time"}
_IMOS_POSITION = ("receiver_deployment_latitude", "receiver_deployment_longitude")
_ETN_POSITION = ("deploy_latitude", "deploy_longitude")

# What a program's log and its tables have in common.
_in_utc = partial(Export, na=("NA",), zone="UTC")
_movebank = partial(_in_utc, "Movebank", own_times=r"deploy.o(n|ff).(date|timestamp)")
_motus = partial(_in_utc, "Motus", own_times=r"time|ts(corrected|start|end)?")
_imos = partial(_in_utc, "IMOS", na=("NA", "null"), own_times=r"(?!.*local).* datetime")
_etn = partial(_in_utc, "ETN", own_times=r"(?!.*local).* date time")

# The first that fits a header counts. The places of all that have any are receivers.
LOG_EXPORTS = (
    *(
        Export("VUE", _VUE | {"time": time}, since=2, coordinates=("Latitude", "Longitude"))
        for time in ("Date and Time (UTC)", "Date and Time")
    ),
    *(
        Export(
            "Fathom",
            _FATHOM,
            since=3,
            marks=(mark, "Time"),
            kinds=("DET", "DET_SENS"),
            details=(("correction", "Time Correction (s)"),),
        )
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
        zone="UTC-8",  # Pacific Standard Time, in summer too
        own_times=r".* date time value",
        zone_needs_tz=True,
    ),
    # The site joins words with hyphens, its API with underscores, and R with dots.
    *(
        _movebank(
            {"subject": subject.replace("-", joint), "time": "timestamp"},
            since=3,
            coordinates=(f"location{joint}lat", f"location{joint}long"),
            marks=(f"location{joint}lat", f"location{joint}long"),
            flag="visible",
            details=(("study", f"study{joint}name"), ("study", f"study{joint}id")),
        )
        for subject in ("individual-local-identifier", "individual-id")
        for joint in "-_."
    ),
    # tsCorrected is ts, but for receivers whose clock was not set to UTC.
    *(
        _motus(
            {"subject": "motusTagID", "time": time, "place": "recvDeployName"},
            since=3,
            coordinates=("recvDeployLat", "recvDeployLon"),
            flag="motusFilter",
            details=(("ambiguity", "ambigID"), ("deployment", "tagDeployID")),
        )
        for time in ("tsCorrected", "ts")
    ),
    # A deployment is one tag on one animal, while a tag with two sensors has two transmitter_id.
    *(
        _imos(
            {"subject": subject, "time": "detection_datetime", "place": "station_name"},
            since=3,
            coordinates=_IMOS_POSITION,
            marks=("installation_name",),
            details=(("corrected", "detection_corrected_datetime"),),
        )
        for subject in ("transmitter_deployment_id", "transmitter_id")
    ),
    _etn(
        {"subject": "animal_id", "time": "date_time", "place": "station_name"},
        since=3,
        coordinates=_ETN_POSITION,
        marks=("acoustic_tag_id",),
    ),
)
PLACE_EXPORTS = (
    Export("GLATOS", _DEPLOYED, since=2, coordinates=_GLATOS, zone="UTC"),
    _etn(_DEPLOYED | {"place": "station_name"}, since=4, coordinates=_ETN_POSITION),
    _imos(
        {
            "place": "station_name",
            "start": "receiver_deployment_datetime",
            "end": "receiver_recovery_datetime",
        },
        since=4,
        coordinates=_IMOS_POSITION,
    ),
    # The R package and the site name a deployment's columns differently.
    *(
        _motus({"place": place, "start": "tsStart", "end": "tsEnd"}, since=4, marks=(mark,))
        for place, mark in [("name", "deviceID"), ("deploymentName", "recvDeployID")]
    ),
)
SUBJECT_EXPORTS = (
    _etn(
        {"subject": "animal_id", "start": "release_date_time"}, since=3, marks=("acoustic_tag_id",)
    ),
    _imos(
        {
            "subject": "transmitter_deployment_id",
            "start": "transmitter_deployment_datetime",
            "end": "transmitter_recovery_datetime",
        },
        since=4,
    ),
    *(
        _motus(
            {"subject": "tagID", "start": "tsStart", "end": "tsEnd"},
            since=4,
            marks=(deployment,),
            details=(("deployment", deployment),),
        )
        for deployment in ("deployID", "tagDeployID")
    ),
    # Movebank leaves out a column that is empty, as that of ends is while all tags are on.
    *(
        _movebank(
            {option: name.replace("-", joint) for option, name in columns.items()},
            since=4,
            marks=(f"tag{joint}id",),
        )
        for columns in (
            {"subject": "animal-id", "start": "deploy-on-date", "end": "deploy-off-date"},
            {"subject": "animal-id", "start": "deploy-on-date"},
        )
        for joint in "-."
    ),
)
# The tables of a download that say nothing of who was where.
OTHER_EXPORTS = tuple(
    Export(name, {}, since=4, marks=marks)
    for name, marks in [
        ("IMOS", ("transmitter_deployment_id", "measurement_type", "measurement_value")),
        ("ETN", ("tag_serial_number", "acoustic_tag_id", "battery_estimated_life")),
        ("ETN", ("receiver_id", "receiver_model", "receiver_serial_number")),
        ("Motus", ("tagID", "mfgID", "nomFreq")),
        ("Motus", ("port", "antennaType", "heightMeters")),
        ("Motus", ("recvDeployID", "port", "bearing")),
        ("Movebank", ("tag-id", "animal-id", "animal-taxon")),
    ]
)
