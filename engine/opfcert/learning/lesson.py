"""What a recipe needs to know of the grid. The recipes themselves are the same for DC and AC."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from opfcert.learning.own_data import Departures, mixed
from opfcert.networks.network import Network, Scale
from opfcert.power.dc.samples import Dataset, OwnData
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid

Known = tuple[np.ndarray, np.ndarray]  # loads, and their labels


class Lesson(ABC):
    """A **label** holds every generator's MW at one load, and on the AC grid each held |V| too.
    It is NaN if there is none. The network has an output for each of its `taught` columns.

    A row of **loads** has the active ones. On the AC grid, for a network that takes the reactive
    ones too, those follow.

    All limits are rows of one table, whose room is in MW or in a unit of like size.
    """

    grid: Grid  # with finite limits
    domain: Domain
    data: Dataset
    taught: np.ndarray
    outputs: Scale
    typical_mw: float  # of a generator's range
    repeats = 1  # how often an epoch of the robust recipe takes each sample
    emphasis: np.ndarray | None = None  # outputs × errors, which the paper's recipe squares
    unserved_rows = 0  # of the user's own, which are left out
    _departures: Departures | None = None

    @abstractmethod
    def dataset(self, domain: Domain) -> Dataset:
        """A labelled dataset on this domain, with as many samples as `data`."""

    def mix_in(self, own: OwnData | None) -> None:
        """Take the user's rows among the samples, up to as many as those are."""
        if own is None:
            return
        rows = np.random.default_rng(0).permutation(len(own.load_mw))[: len(self.data.load_mw)]
        loads = self.loads_of(own)[rows]
        optimal = self.optimum_anywhere(loads)
        theirs = Dataset.of(loads, optimal, 0)
        self.unserved_rows = theirs.infeasible
        given = np.hstack([own.dispatch, own.voltage])[rows][~np.isnan(optimal[:, 0])]
        labels = np.where(np.isnan(given), theirs.dispatch, given)
        departures = self.filled(labels, theirs.load_mw) - theirs.dispatch
        self.data = mixed(self.data, theirs, departures)
        self._departures = Departures(theirs.load_mw[theirs.train], departures[theirs.train])

    def loads_of(self, own: OwnData) -> np.ndarray:
        return own.load_mw

    def all_loads(self, load_mw: np.ndarray) -> np.ndarray:
        """Those that a network's inputs may stand for."""
        return load_mw

    def as_taught(self, labels: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """These labels, moved as the user's own dispatches are from the optimum."""
        return labels if self._departures is None else labels + self._departures.at(load_mw)

    def network(
        self, layers: Sequence[Sequence[np.ndarray]], inputs: Scale, outputs: Scale
    ) -> Network:
        return Network(layers[0], layers[1], inputs, outputs)

    @abstractmethod
    def evaluate(self, network: Network, domain: Domain, data: Dataset) -> dict[str, Any]:
        """The network's errors on the data, for its record."""

    @property
    @abstractmethod
    def effects(self) -> np.ndarray:
        """Outputs × limits: the room that an error of 1 takes."""

    @property
    @abstractmethod
    def further_errors(self) -> np.ndarray:
        """Outputs × what the power flow sets: the error there, as a share of a range."""

    @abstractmethod
    def optimum(self, load_mw: np.ndarray) -> np.ndarray: ...

    def optimum_anywhere(self, load_mw: np.ndarray) -> np.ndarray:
        """The same for loads that may lie outside the domain."""
        return self.optimum(load_mw)

    def label(self, load_mw: np.ndarray) -> np.ndarray:
        """What is to be learnt at each load."""
        return self.optimum(load_mw)

    @abstractmethod
    def predicted(self, network: Network, load_mw: np.ndarray) -> np.ndarray:
        """The network's own set-points, laid out like labels."""

    @abstractmethod
    def filled(self, labels: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """With a stand-in for each missing label, for which `room` holds."""

    @abstractmethod
    def room(self, labels: np.ndarray, load_mw: np.ndarray) -> np.ndarray:
        """The room under each limit, which is negative where the limit is broken."""

    @abstractmethod
    def hard_loads(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """About half of `count`, which a Latin hypercube would miss."""

    @abstractmethod
    def witnesses(
        self, network: Network, known: Known, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Where the network is worst now, by climbs from the known loads and some others."""
