"""Reading data without fitting them."""

import jaxepi
from jaxepi.verbs import study_of


def sir(time_unit="days"):
    def field(z, p):
        return {"I": p.beta * z.I - p.gamma * z.I, "C": p.beta * z.I}

    return jaxepi.Model("sir", {"I": 1.0, "C": 0.0}, {"beta": 1.0, "gamma": 0.5, "N": 9.0}, field, time_unit=time_unit)


DAILY = sir()


def read(data, folder, model=DAILY, **options):
    if isinstance(data, str | bytes):
        (folder / "data.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        data = folder / "data.csv"
    request = {"data": data, "estimate": {"gamma": (0.1, 1)}, **options}
    return study_of("fit", model, request).analysis.data.observations


def column(data, name):
    """By series and time."""
    return data.values[name][..., 0].tolist()
