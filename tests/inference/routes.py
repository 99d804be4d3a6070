"""Force a pass onto the routes that only long or extreme records take."""

from contextlib import contextmanager
from unittest import mock

from adhmm_sklearn.inference.kernels import sweep

ROUTES = ["scaled", "logs", "scaled in blocks", "logs in blocks"]


@contextmanager
def taking(route):
    size = 200 if "blocks" in route else 2**22
    recursion = sweep.IN_LOGS if "logs" in route else sweep.SCALED
    with mock.patch.multiple(sweep, SCALED=recursion, CACHE_BYTES=size, TRELLIS_BYTES=size):
        yield
