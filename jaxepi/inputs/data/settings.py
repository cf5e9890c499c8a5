"""What a user may say of a table of data."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from jaxepi.inputs.options import WantedRows


@dataclass(frozen=True)
class DataSettings:
    """The options of `fit` that bear these names, and whether its likelihood is one of counts."""

    are_counts: bool = False
    encoding: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, WantedRows] = field(default_factory=dict)
    origin: object = None
    per: object = None
    repeats: str | None = None
    negative: str | None = None
    decimal: str | None = None
    date_format: str | None = None
