import numpy as np
import pytest

import opfcert

GRID = opfcert.load_case("case9")  # loads at buses 5, 7 and 9
LIMITS = "bus,lower_mw,upper_mw\n9,100,120.5\n5,50,90\n7,60,100\n"


def domain_from(tmp_path, option, text, encoding="utf-8", **options):
    (tmp_path / "file.csv").write_bytes(text.encode(encoding))
    return opfcert.load_domain(GRID, **{option: tmp_path / "file.csv"}, **options)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (LIMITS, "utf-8-sig"),
        (LIMITS.replace(",", ";").replace(".", ",") + ";;\n\n", "cp1252"),
        (LIMITS.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (LIMITS.partition("\n")[2], "utf-8"),
        (
            "Winter limits\nMax (MW),Bus,Min (MW),note\n120.5,9,100,x\n90,5,50,\n100,7,60,y\n",
            "utf-8",
        ),
        ("# " + LIMITS, "utf-8"),
        (LIMITS.replace("_mw", "").replace("upper\n", "upper\n-,MW,MW\n"), "utf-8"),
        (
            'bus,name,Pd min,Pd max\n5,"North\tyard",50,90\n7,East,60,100\n9,West,100,120.5\n',
            "utf-8",
        ),
    ],
    ids=range(8),
)
def test_limits_for_each_bus(text, encoding, tmp_path):
    domain = domain_from(tmp_path, "load_limits", text, encoding)
    assert (domain.lower.tolist(), domain.upper.tolist()) == ([50, 60, 100], [90, 100, 120.5])


@pytest.mark.parametrize(
    ("option", "text", "cause"),
    [
        ("load_limits", LIMITS.replace("7,60,100\n", ""), "no row for bus 7"),
        ("load_limits", LIMITS + "14,0,1\n", "bus 14, which case9 does not have"),
        ("load_limits", LIMITS + "5,0,1\n", "bus 5 twice"),
        ("load_limits", LIMITS.replace("50,90", "91,90"), "empty: the limits of bus 5"),
        ("load_limits", LIMITS.replace("50,90", "50,inf"), "unbounded at bus 5"),
        ("load_limits", LIMITS.replace("_mw", "_kw"), "must be in MW"),
        ("load_limits", LIMITS.replace("120.5", '"1,205"'), "thousands separator"),
        ("load_limits", LIMITS.replace("120.5", "120,5"), "line 2: 4 values"),
        ("polytope", "5,7,9,limit\n1,1,1,250\n", "unbounded"),
        ("polytope", "5,limit\n1,1\n-1,-2\n", "empty"),
        ("polytope", "5,limit\n1,\n1,2\n", "line 2: the limit is missing"),
        ("polytope", "# a note\n5,limit\n#N/A,1\n1,2\n", "line 3: '#N/A' is not"),
        ("polytope", "1,1,1,250\n", "title row"),
    ],
)
def test_bad_domains_are_refused(option, text, cause, tmp_path):
    with pytest.raises(opfcert.InputError, match=cause):
        domain_from(tmp_path, option, text)


@pytest.mark.parametrize(
    ("titles", "cause"),
    [
        ("# bus,lower_kw,upper_kw", "'lower_kw' is not understood"),
        ("bus,Min (per unit),Max (per unit)", r"'Min \(per unit\)' is not understood"),
        ("bus,min_pct,max_pct", "'min_pct' is not understood"),
        ("bus,min %,max %", "'min %' is not understood"),
        ("bus,lower_mvar,upper_mvar", "'lower_mvar' is not understood"),
        ("bus,lower,upper\n-,kW,kW", "'lower kW' is not understood"),
        ("Loads in kW\nbus,lower,upper", "speaks of 'kW'"),
        ("# all in p.u.", "speaks of 'p.u'"),
        ("bus_voltage,lower,upper", "'bus_voltage' is not understood"),
    ],
)
def test_a_title_counts_only_if_all_of_it_is_understood(titles, cause, tmp_path):
    with pytest.raises(opfcert.InputError, match=cause):
        domain_from(tmp_path, "load_limits", f"{titles}\n5,0.6,1.2\n7,0.6,1.2\n9,0.6,1.2\n")


def test_a_polytope_alone_is_the_whole_domain(tmp_path):
    domain = domain_from(tmp_path, "polytope", "9,5,7,limit\n-1,,,0\n,-1,,0\n,,-1,-10\n2,1,1,300\n")
    assert [*domain.lower, *domain.upper] == pytest.approx([0, 10, 0, 290, 300, 145])
    samples = domain.sample(500, np.random.default_rng(0))
    assert (samples @ [1, 1, 2] <= 300 + 1e-6).all() and samples.std(axis=0).min() > 10


def test_a_cap_cuts_the_default_box():
    domain = opfcert.load_domain(GRID, max_total_load=250)
    assert domain.contains(np.array([[54, 60, 75], [90, 100, 125], [0, 0, 0]])).tolist() == [
        1,
        0,
        0,
    ]
    with pytest.raises(opfcert.InputError, match="empty"):
        opfcert.load_domain(GRID, max_total_load=188)


def test_the_samples_of_a_polytope_with_many_rows_keep_each_row():
    """They take several chunks."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(2_000, 3))
    limit = (0.8 * matrix + 0.1 * np.abs(matrix)) @ GRID.load_mw
    domain = opfcert.Domain.polytope(GRID, matrix, limit, 0.6 * GRID.load_mw, GRID.load_mw)
    loads = domain.sample(3_000, rng)
    assert len(np.unique(loads, axis=0)) == 3_000 and (loads @ matrix.T <= limit + 1e-6).all()
