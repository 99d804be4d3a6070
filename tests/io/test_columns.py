import pytest

VUE = (
    "Date and Time (UTC),Receiver,Transmitter,Station Name,Latitude,Longitude\n"
    "2024-07-01 16:00:00,RX-A,T1,weir,{}\n"
)
EXPORTS = {
    "VUE": VUE.format("+0,+0"),
    "Fathom": (
        "VEMCO DATA LOG,2.0.0\nRECORD TYPE,FIELD,FIELD,FIELD,FIELD\n"
        "DET_DESC,Device Time (UTC),Time,Serial Number,Full ID\n"
        "TEMP_DESC,Device Time (UTC),Time,Serial Number,Ambient (deg C),Internal (deg C)\n"
        "TEMP,2024-07-01 15:00:00,2024-07-01 11:00:00,RX-A,12.5\n"
        "DET,2024-07-01 16:00:00,2024-07-01 12:00:00,RX-A,T1\n"
    ),
    "GLATOS": "animal_id;DETECTION_TIMESTAMP_UTC;station\nT1;2024-07-01 16:00:00;RX-A\n",
    "PTAGIS": (
        '"Tag Code","Event Site Code Value","Event Date Time Value"\n'
        '"T1","RX-A","7/1/2024 4:00:00 PM"\n'
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_a_known_export_needs_no_options(read, name):
    rows, notices = read(EXPORTS[name])
    assert rows == [("T1", "2024-07-01 16:00:00" + "+00:00" * (name != "PTAGIS"), "RX-A")]
    assert name in notices["export"].message
    assert notices["receivers"].message.options == ("away",)


def test_any_option_overrides_an_export(read):
    ((who, _, where),), _ = read(EXPORTS["VUE"], subject=None, place="Station Name")
    assert (who, where) == ("all", "weir")
    assert read(EXPORTS["PTAGIS"], dayfirst=True)[0][0][1] == "2024-01-07 16:00:00"
    assert (
        read(EXPORTS["Fathom"], where={1: "TEMP"}, time="Time", subject=None)[0][0][1][11:13]
        == "11"
    )


def test_an_exports_coordinates_come_along_unless_every_column_is_named(read):
    text = VUE.format("+43.5,-82.5")
    assert read(text)[0][0][3:] == read(text, place="Station Name")[0][0][3:] == ("43.5", "-82.5")
    assert len(read(text, time="Date and Time (UTC)", place="Receiver")[0][0]) == 3
    (row,), notices = read(VUE.format("unknown,"))
    assert (len(row), notices["coordinates"].rows) == (3, (2,))
