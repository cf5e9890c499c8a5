"""The data of a fit, once they are read."""

import hashlib
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxepi.inputs.data.headers import NEW
from jaxepi.inputs.tables import Table


@dataclass(frozen=True)
class Sources:
    """Where each observation stood."""

    table: Table
    """Without its cells."""
    rows: Int[np.ndarray, "series time replicate"]
    positions: dict[str, int]

    def place(self, name: str, series: int, slot: int, replicate: int = 0) -> str:
        return self.table.place(self.rows[series, slot, replicate], self.positions[name])


@dataclass(frozen=True)
class Observations:
    times: Float[np.ndarray, " time"]
    values: dict[str, Float[np.ndarray, "series time replicate"]]
    """By column, with NaN where an observation is missing."""
    since: Float[np.ndarray, "series time"]
    """The time from which a rise is counted. NaN where a series has no row."""
    regions: np.ndarray | None
    parameters: dict[str, Float[np.ndarray, " series"]]
    """Those that the table gives for each series, such as its population."""
    origin: str | None = None
    """The date of time 0."""
    unit: str = "days"
    """In which time is counted from that date."""
    dates: np.ndarray | None = None
    account: str = ""
    """How the table was understood, in lines of a topic, a colon and the rest."""
    sources: Sources | None = None

    @property
    def digest(self) -> str:
        arrays = (self.times, *(np.nan_to_num(x, nan=-np.inf) for x in self.values.values()))
        rises = [np.nan_to_num(self.since)] * any(name.startswith(NEW) for name in self.values)
        return hashlib.sha256(b"".join(x.tobytes() for x in (*arrays, *rises))).hexdigest()[:16]

    def place(self, name: str, series: int, slot: int, replicate: int = 0) -> str:
        """By row and column, unless the data come from a stored result."""
        if self.sources:
            return self.sources.place(name, series, slot, replicate)
        region = "" if self.regions is None else f", region {self.regions[series]!r}"
        return f"the stored data{region}, time {self.times[slot]:g}, column {name!r}"
