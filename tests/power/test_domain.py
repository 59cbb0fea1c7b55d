import numpy as np

import opfcert


def test_a_latin_hypercube_visits_each_slice_once():
    domain = opfcert.Domain.scaled(opfcert.load_case("case162"))
    assert (domain.upper < 0).sum() == 9
    loads = domain.sample(50, np.random.default_rng(0))
    slices = ((loads - domain.lower) / domain.width * 50).astype(int)
    assert (np.sort(slices, axis=0) == np.arange(50)[:, None]).all()
