import numpy as np
import pytest

from opfcert.clock import Clock
from opfcert.search.lifted import nearby
from opfcert.search.lp.dives import Dives
from opfcert.search.program import Step
from programs import leaves, random_program


@pytest.mark.parametrize("kind", ["box", "rows"])
@pytest.mark.parametrize("seed", range(3))
def test_from_the_worst_leaf_to_the_best(seed, kind, monkeypatch):
    monkeypatch.setattr(nearby, "FIRST_FREE", 1)
    program = random_program(seed, kind)
    (least, point), *_, (most, _) = sorted(leaves(program), key=lambda leaf: leaf[0])
    start = Step(-np.inf, [], least, point)
    found = nearby.best_nearby(Dives(program), start, np.arange(5.0), 1.0, Clock())
    assert least < found.value == pytest.approx(most, rel=1e-4)
    assert program.cost @ found.point + program.constant == pytest.approx(found.value)
    assert found.closed == -np.inf and not found.open
