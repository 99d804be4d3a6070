"""Keep a property test that allows a refusal from passing because everything is refused."""

from collections import defaultdict
from functools import wraps
from statistics import fmean

from hypothesis import event

_outcomes = defaultdict(list)


def tally(call, answered):
    """Count one outcome of a call, under the name that `answering` has for it."""
    _outcomes[call].append(answered)
    event(f"{call} {'answered' if answered else 'refused'}")


def answering(**least):
    """Require of each named call a least share of answers. This goes above `given`.

    Each version of Hypothesis draws other examples, so a share should be well under the usual one.
    """

    def decorate(test):
        @wraps(test)
        def counted(*args, **kwargs):
            _outcomes.clear()
            test(*args, **kwargs)
            assert _outcomes.keys() == least.keys()
            shares = {call: round(fmean(outcomes), 3) for call, outcomes in _outcomes.items()}
            assert all(shares[call] >= least[call] for call in least), f"answered only {shares}"

        return counted

    return decorate
