"""What a recipe needs to know of the grid. The recipes themselves are the same for DC and AC."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from opfcert.networks.network import Network, Scale
from opfcert.power.dc.samples import Dataset
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid

Known = tuple[np.ndarray, np.ndarray]  # loads, and their labels


class Lesson(ABC):
    """A **label** holds every generator's MW at one load, and on the AC grid each held |V| too.
    It is NaN if there is none. The network has an output for each of its `taught` columns.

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

    @abstractmethod
    def dataset(self, domain: Domain) -> Dataset:
        """A labelled dataset on this domain, with as many samples as `data`."""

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
