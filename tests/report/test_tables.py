import pandas as pd
import pytest

from opfcert.report import claims, robust_tables, tables, verdict
from opfcert.report.render import Table, bracket
from opfcert.verify.settings import PAPER_METRICS


def test_names_stay_text_in_every_format():
    frame = pd.DataFrame({"name": ["=1+1", r"a|b_c & 5% <i>\x"], "value": [-1.5, float("nan")]})
    table = Table("t", "ν_g", frame, frame)
    assert table.csv().splitlines()[1] == "'=1+1,-1.5"
    assert r"| a\|b_c \& 5% \<i\>\\x |" in table.markdown()
    assert r"a\textbar{}b\_c \& 5\% \textless{}i\textgreater{}\textbackslash{}x &" in table.latex()
    assert r"\caption{$\nu_{\mathrm{g}}$}" in table.latex()


def test_an_open_value_shows_as_a_bracket():
    assert (bracket(157.62, 157.621), bracket(5575.3, 12149.0)) == ("158", "5575 … 12149")
    assert (bracket(11.01, 11.04), bracket(11.011, 11.014)) == ("11.01 … 11.04", "11.011 … 11.014")


def guarantees(rows):
    columns = ["case", "recipe", "variant", "lower", "upper"]
    frame = pd.DataFrame(rows, columns=columns).assign(seed=0, unstable_relus=1)
    return frame.merge(pd.DataFrame({"metric": ["gen", "line", "dist", "opt"]}), how="cross")


def test_gains_count_a_bracket_against_us_and_are_capped():
    values = {"a": [(80, 900), (1, 20)], "b": [(5, 5), (0, 0)], "c": [(0, 0), (0, 0)]}
    rows = [
        (case, recipe, "proven", *ends)
        for case, pair in values.items()
        for recipe, ends in zip(("paper", "robust"), pair, strict=True)
    ]
    networks = (
        guarantees(rows)[["case", "recipe", "seed"]].drop_duplicates().assign(mae=1, seconds=1)
    )
    found = robust_tables.gains(networks, guarantees(rows)).data.gen.tolist()
    assert found == pytest.approx([4, 100, float("nan"), 20], nan_ok=True)


def test_the_shortcut_is_only_blamed_where_that_is_proven():
    rows = [("a", "paper", "shortcut", 75, 75), ("a", "paper", "proven", 100, 200)]
    rows += [("b", "paper", "shortcut", 150, 150), ("b", "paper", "proven", 100, 200)]
    found = verdict.shortcut_errors(guarantees(rows)).data.iloc[0]
    assert (found.networks, found.understated, found.largest_percent, found.overstated) == (
        2,
        1,
        25,
        0,
    )


def test_grouped_columns_and_symbols():
    frame = pd.DataFrame({"metric": ["ν_g"], "Ours: a": [1], "Ours: b": [2], "Paper: a": [3]})
    table = Table("t", "", frame, frame)
    assert "| Ours:<br>a |" in table.markdown() and r"| $\nu_\text{g}$ |" in table.markdown()
    assert r"\multicolumn{2}{c}{Ours} & \multicolumn{1}{c}{Paper}" in table.latex()


def test_a_ratio_is_that_of_the_means_as_in_the_paper():
    """Two seeds with ratios of 100 and 2. The mean ratio would be 51."""
    rows = {"case": "case9", "seed": [0, 1], "lower": [100, 20], "sampled": [1, 10]}
    proven = pd.DataFrame(rows).merge(pd.DataFrame({"metric": PAPER_METRICS}), how="cross")
    assert "| 10.9 | 2.00 | 100 | 1.10 |" in claims._ratios(proven).evidence


def test_the_headline_holds_for_every_seed():
    rows = [("case9", "paper", v, x, x) for v in ("proven", "shortcut") for x in (10, 70, 40)]
    found = guarantees(rows).assign(sampled=1.0)
    assert "| case9 | 70.0 | 70.0 | 70.0 | 70.0 |" in tables.headline(found).markdown()
    row = tables.table3(found).shown.iloc[0]
    assert (row["Our mean: proven"], row["Worst seed: proven"]) == ("40.0", "70.0")


@pytest.mark.parametrize(
    ("wide", "expected"),
    [
        ([(9, 9)] * 4, claims.YES),
        ([(9, 9)] * 3 + [(9, 11)], claims.PARTLY),  # a bracket counts against the claim
        ([(9, 9)] * 2 + [(10, 10)] * 2, claims.NO),
    ],
)
def test_the_rule_for_the_wider_domain(wide, expected):
    rows = [(case, "wide", "proven", *ends) for case, ends in zip("abcd", wide, strict=True)]
    rows += [(case, "paper", "proven", 10, 20) for case in "abcd"]
    rows += [("e", recipe, "proven", 0, 0) for recipe in ("paper", "wide")]  # nothing to improve
    claim = claims.wider_domain(guarantees(rows))
    assert claim.verdict == expected and claim.why in claim._repr_markdown_()
    assert "Why" not in claim.judged(tested=False)._repr_markdown_()
