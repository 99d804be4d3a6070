import pandas as pd
import pytest

from adhmm_sklearn import ActivityDrivenHMM, EventBinner, SubjectwiseHMM, read_events
from adhmm_sklearn.distributed import write_timeline
from adhmm_sklearn.events import EventLogWarning

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
STAYS = (
    "subject,time,until,place\n"
    "a,2024-03-04 08:30,2024-03-04 11:00,x\n"
    "b,2024-03-04 08:00,2024-03-04 10:00,y\n"
    "a,2024-03-04 13:00,2024-03-04 12:00,y\n"
    "b,2024-03-04 12:00,2024-03-04 12:05,x\n"
)
OBSERVED = [(8, "x"), (9, "x"), (10, "x"), (13, "y"), (8, "y"), (9, "y"), (12, "x")]


def observed(log, out, **options):
    model = SubjectwiseHMM(EventBinner("1h", **options), ActivityDrivenHMM(n_iter=3))
    write_timeline(model, log, out)
    rows = pd.read_parquet(out).query("observed").sort_values(["subject", "time"])
    return list(zip(rows["time"].dt.hour, rows["place"], strict=True))


def test_stays_are_read_across_partitions(client, cut, write, tmp_path):
    with pytest.warns(EventLogWarning, match=r"stays in 1 of \d+ rows .* end before they start"):
        assert observed(cut(pd.read_csv(write(STAYS)), 2), tmp_path / "a", end="until") == OBSERVED
    log, _ = read_events(write(STAYS), end="until", return_notices=True)
    assert observed(cut(log, 2), tmp_path / "b") == OBSERVED


def test_ends_that_nothing_reads_are_pointed_out_once(client, cut, write, tmp_path):
    log = pd.read_csv(write(STAYS), parse_dates=["until"]).rename(columns={"until": "end"})
    with pytest.warns(EventLogWarning, match="'end' was ignored") as caught:
        assert observed(cut(log, 2), tmp_path / "a") == [(8, "x"), (13, "y"), (8, "y"), (12, "x")]
    assert sum("'end' was ignored" in str(each.message) for each in caught) == 1


def test_only_a_subject_that_no_partition_has_is_absent(client, cut, write, tmp_path):
    log = cut(pd.read_csv(write(STAYS)).sort_values("subject"), 2)
    outages = [(name, "2024-01-01", "2024-01-02") for name in "abx"]
    with pytest.warns(EventLogWarning, match="outages for 'x' do nothing.*'x' is a place"):
        observed(log, tmp_path / "out", outages=outages)
