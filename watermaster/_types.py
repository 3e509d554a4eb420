"""What the keywords accept. Only type checkers import this module."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from os import PathLike
from typing import Any, Protocol, TypeAlias

import pandas as pd


class WntrModel(Protocol):
    """A `wntr.network.WaterNetworkModel`, described without importing WNTR."""

    @property
    def junction_name_list(self) -> Any: ...


FilePath: TypeAlias = str | PathLike[str]
Target: TypeAlias = FilePath | WntrModel
PriceSource: TypeAlias = FilePath | pd.Series
TimeSpan: TypeAlias = str | timedelta
Texts: TypeAlias = str | Sequence[str]
NumberById: TypeAlias = Texts | Mapping[str, float]
NumberOrById: TypeAlias = float | NumberById | Sequence[float | str | Mapping[str, float]]
RangeById: TypeAlias = Texts | Mapping[str, tuple[float, float] | str]
EventById: TypeAlias = Texts | Mapping[str, float | Sequence[float] | str | None]
