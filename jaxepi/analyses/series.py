"""The data of a fit as a request sees them: their columns, their regions, and their place in the result."""

import numpy as np

from jaxepi.analyses.builder import AnalysisBuilder
from jaxepi.engine.cells import Cells
from jaxepi.engine.frozen import Frozen
from jaxepi.engine.grid import POSITION
from jaxepi.engine.variables import Variable
from jaxepi.errors import InputError, unknown
from jaxepi.inputs.data.headers import NEW, Vocabulary
from jaxepi.inputs.data.reader import read_observations
from jaxepi.inputs.data.settings import DataSettings
from jaxepi.modelling.arrays import split_element
from jaxepi.results.words import ACCOUNT, DATES, OBSERVED, REPLICATE, SINCE
from jaxepi.solvers.fits.kernels import Series


class Data(Frozen):
    def __init__(self, builder: AnalysisBuilder, source: object, settings: DataSettings) -> None:
        self._system = system = builder.system
        self._quantities = builder.quantities
        vocabulary = Vocabulary(
            builder.quantities,
            builder.parameters,
            self._element,
            system.model.time_unit,
            system.time_domain.is_discrete,
        )
        self.observations = own = read_observations(source, vocabulary, settings)
        self.times, self.names = own.times, list(own.values)
        self.is_rise = [name not in system.quantities for name in self.names]
        for name in self.names:
            if name not in system.quantities and name.removeprefix(NEW) not in system.quantities:
                raise unknown("state or observable", name, system.quantities, "in the stored data")
        self.positions = [
            system.quantities.index(name.removeprefix(NEW * is_rise))
            for name, is_rise in zip(self.names, self.is_rise, strict=True)
        ]
        """Of each column's quantity, among the states and observables."""
        whole = np.stack(list(own.values.values()), axis=1)
        self.replicates = whole.shape[-1]
        self.values = whole.reshape(*whole.shape[:2], -1)
        """By series, column and observation. The replicates at one time follow each other."""
        self.observed_times = np.repeat(self.times, self.replicates)
        self.stops = np.union1d(self.times, np.append(np.nan_to_num(own.since), 0.0) if any(self.is_rise) else [])
        """The times at which a path is needed."""
        self.dim = None if own.regions is None else "series" if "region" in builder.coords else "region"
        self._declare(builder)

    def _element(self, name: str, subscripts: list[str]) -> str:
        system, block = self._system, self._system.blocks[name]
        if block.shape and not subscripts:
            raise InputError(
                f"{name} is an array, so a column of data names one element, such as {system.quantities[block.start]}. "
                "For their sum, give the model an observable."
            )
        index = system.model.dimensions.position(f"{name}[{','.join(subscripts)}]", block.dims, subscripts)
        return system.quantities[block.start + (int(np.ravel_multi_index(index, block.shape)) if index else 0)]

    def label(self, column: int, prefix: str, dims: tuple[str, ...]) -> Variable:
        quantity = self._system.quantities[self.positions[column]]
        entry = self._quantities[split_element(quantity)[0]]
        name = entry.description if quantity in self._quantities and entry.description else quantity
        return Variable(f"{prefix}{'rise in ' * self.is_rise[column]}{name}", dims)

    def _declare(self, builder: AnalysisBuilder) -> None:
        own = self.observations
        unit = f"{own.unit} since {own.origin}" if own.origin else builder.system.time_domain.unit
        builder.add_dimension("time", self.times, unit, "" if own.origin else "t")
        for name in own.parameters:
            if name in builder.controlled:
                raise InputError(f"The parameter {name!r} is in both {builder.controlled[name]} and data.")
        if self.dim and own.regions is not None:
            columns = {POSITION: np.arange(len(own.regions)), **own.parameters}
            builder.own_axes = (builder.axis(self.dim, columns, {self.dim: own.regions}),)
        else:
            builder.settings = {
                name: builder.parameters.checked_value(name, x[0]) for name, x in own.parameters.items()
            }
        dims, rows = ((self.dim, "time"), slice(None)) if self.dim else (("time",), 0)
        further, replicates = ((REPLICATE,), slice(None)) if self.replicates > 1 else ((), 0)
        if further:
            builder.add_dimension(REPLICATE, range(self.replicates))
        given = {
            OBSERVED + name: (values[rows][..., replicates], self.label(k, "observed ", (*dims, *further)))
            for k, (name, values) in enumerate(own.values.items())
        }
        if any(self.is_rise):
            given[SINCE] = (own.since[rows], Variable("time from which a rise is counted", dims))
        if own.dates is not None:
            taken = (*builder.parameters, *builder.quantities, *builder.coords)
            given[DATES[DATES[0] in taken]] = (own.dates, Variable("date", ("time",)))
        builder.given = given
        if own.account:
            builder.attrs[ACCOUNT] = own.account

    def place(self, series: int, column: int, observation: int) -> str:
        return self.observations.place(self.names[column], series, *divmod(observation, self.replicates))

    @property
    def description(self) -> dict[str, object]:
        """For the request that a result records. The values themselves are its coordinates."""
        own = self.observations
        # A request in days is written as it always was, so that its store resumes.
        return {
            "columns": self.names,
            "regions": self.dim,
            "parameters": list(own.parameters),
            "first_date": own.origin,
            **({} if own.unit == "days" else {"unit": own.unit}),
            "digest": own.digest,
        }

    def index(self, cells: Cells) -> np.ndarray:
        """Each cell's series."""
        return cells[POSITION] if self.dim else np.zeros(cells.count, int)

    def series(self, index: np.ndarray, stops: np.ndarray) -> Series:
        """For a path that is saved at the times `stops`."""
        values = self.values[index]
        largest = np.nan_to_num(np.fmax.reduce(np.abs(values), axis=2))
        if not any(self.is_rise):
            return Series(values, largest, None)
        previous = np.searchsorted(stops, np.nan_to_num(self.observations.since[index])).astype("int32")
        return Series(values, largest, np.repeat(previous, self.replicates, axis=1))
