import importlib.util

import pytest

collect_ignore_glob = [] if importlib.util.find_spec("distributed") else ["test_*.py"]


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """Two worker processes. With no dashboard address, the HTTP servers bind to the host too."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # any free port, and no dashboard
        local_directory=str(tmp_path_factory.mktemp("workers")),
    ) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with cluster.get_client() as client:
        client.wait_for_workers(2, timeout=60)
        yield client


@pytest.fixture
def partitioned():
    """Make a Dask frame of just these partitions, whatever their lengths and types."""
    import dask
    import dask.dataframe as dd

    def partitioned(*frames):
        with dask.config.set({"dataframe.convert-string": False}):
            parts = [dask.delayed(frame) for frame in frames]
            return dd.from_delayed(parts, frames[0].iloc[:0], verify_meta=False)

    return partitioned


@pytest.fixture
def cut(partitioned):
    """Cut a frame before the given rows."""
    return lambda frame, *rows: partitioned(
        *(frame.iloc[a:b] for a, b in zip((0, *rows), (*rows, None), strict=True))
    )
