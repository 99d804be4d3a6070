"""X as the kind of data frame that scikit-learn's `set_output` asks for.

scikit-learn's own conversion to polars drops the categories of `symbol`, and with them every place
that the rows do not show, such as "other".
"""

from typing import Any

import pandas as pd
from sklearn import get_config

from adhmm_sklearn.messages.errors import invalid_option

_CONTAINERS = ("default", "pandas", "polars")


def check_container(name: str) -> str:
    """Refuse a kind of frame that X cannot be."""
    if name not in _CONTAINERS:
        raise invalid_option("transform", " or ".join(map(repr, _CONTAINERS)), name)
    return name


def in_container(X: pd.DataFrame, name: str | None) -> Any:
    """Convert X to the frame that is named or, for None, that scikit-learn's settings name."""
    if check_container(name or get_config()["transform_output"]) != "polars":
        return X
    import polars as pl

    def convert(values: pd.Series) -> Any:
        if not isinstance(values.dtype, pd.CategoricalDtype):
            return pl.Series(values.to_numpy())
        labels = values.cat.categories.tolist()
        if values.name == "symbol":
            labels = list(map(str, labels))
        kinds = set(map(type, labels))
        plain = len(kinds) == 1 and kinds <= {int, float, bool}
        dtype = pl.Enum(labels) if kinds == {str} else None if plain else pl.Object
        return pl.Series(labels, dtype=dtype).gather(values.cat.codes.to_numpy().astype("int64"))

    return pl.DataFrame({name: convert(values) for name, values in X.items()})
