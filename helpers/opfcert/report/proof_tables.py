"""Which published numbers have a proof file that the checker has accepted."""

from collections.abc import Iterable

import pandas as pd

from opfcert.report.render import Table
from opfcert.study.proofs import checked, is_published, with_proofs
from opfcert.study.study import Run

WITHOUT_PROOF = (
    "No other number on this page has a proof file. ν_dist and the AC grid have no rules for one. "
    "ν_opt, the reduced domains and the other recipes have rules, but no proofs were written "
    "for them. All those rest on the search."
)


def checked_proofs(runs: Iterable[Run]) -> Table:
    runs = with_proofs(runs)
    record = checked(runs)
    each = pd.DataFrame(
        {
            "recipe": run.training.recipe_name,
            "case": run.training.case,
            "published": is_published(run),
            "megabytes": record.get(run.training.name, {}).get("bytes", float("nan")) / 1e6,
        }
        for run in runs
    )
    sizes = each.groupby(["recipe", "case", "published"], sort=False).megabytes
    data = sizes.agg(networks="size", checked="count", most_megabytes="max").reset_index()
    shown = data[["recipe", "case", "networks"]].assign(
        **{
            "with a checked proof": data.checked,
            "largest file (MB)": data.most_megabytes.map("{:.2f}".format).replace("nan", "–"),
            "the files": data.published.map({True: "published", False: "by make proofs"}),
        }
    )
    caption = "Networks whose ν_g and ν_line have a proof file that the checker has accepted."
    return Table("proofs", caption, shown, data)
