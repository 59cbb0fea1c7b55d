"""The report on a finished study: the paper's claims, and what we find beyond them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from opfcert.certificates.display import number
from opfcert.power.dc.dcopf import solve_dcopf
from opfcert.power.dc.limits import Limits
from opfcert.power.domain import Domain
from opfcert.report import ac_tables, feasible_tables, proof_tables, tables
from opfcert.report.claims import claims
from opfcert.report.frames import NETWORK, guarantee_frame, network_frame, select
from opfcert.report.render import Table, markdown_text
from opfcert.report.robust_tables import ablation, gains, robust
from opfcert.report.tables import NEGLIGIBLE, SYMBOLS
from opfcert.study.plans import paper_case
from opfcert.study.study import Run
from opfcert.verify.guarantee import agree


def shortcut_errors(guarantees: pd.DataFrame) -> Table:
    """How often the shortcut is wrong.

    It counts only where a replayed load beats the shortcut's bound.
    """
    pairs = select(guarantees, variant="shortcut").merge(
        select(guarantees, variant="proven"), on=[*NETWORK, "metric"], suffixes=("_claimed", "")
    )
    noise = NEGLIGIBLE * np.maximum(pairs.lower.abs(), 1.0)
    pairs["under"] = (100 * (1 - pairs.upper_claimed / pairs.lower)).where(
        pairs.lower > pairs.upper_claimed + noise
    )
    pairs["over"] = pairs.lower_claimed > pairs.upper + noise
    columns = {
        "networks": ("under", "size"),
        "understated": ("under", "count"),
        "median_percent": ("under", "median"),
        "largest_percent": ("under", "max"),
        "overstated": ("over", "sum"),
    }
    data = pairs.groupby("metric", sort=False).agg(**columns).reset_index()
    shown = data.assign(
        metric=data.metric.map(SYMBOLS),
        **{c: data[c].map(number) for c in columns if "percent" in c},
    )
    shown = shown.rename(
        columns={"median_percent": "by, median (%)", "largest_percent": "by, at most (%)"}
    )
    caption = "How often the shortcut is provably wrong, and by what share of the true worst case."
    return Table("shortcut", caption, shown, data)


def _infeasible_corner(networks: pd.DataFrame, proven: pd.DataFrame) -> str:
    lines = []
    for case in proven.case.unique():
        grid = paper_case(case)
        domain = Domain.scaled(grid)
        missed = select(networks, case=case).infeasible_samples.max()
        limits = Limits.of(grid, domain)
        # For each line, the corner at which the loads push hardest against its limit.
        corners = np.where(limits.H[2 * grid.n_gen :] < 0, domain.upper, domain.lower)
        infeasible = sum(solve_dcopf(grid, corner) is None for corner in corners)
        if infeasible:
            found = select(proven, case=case, metric=tables.VIOLATIONS)
            lines.append(
                f"- {case}: {infeasible} of the {len(corners)} corners that load one line the most "
                f"have no feasible dispatch, against {missed} of the samples. "
                f"{found.feasible.eq(False).sum()} of the {len(found)} "
                "witnesses of ν_g and ν_line are such loads."
            )
    return "\n".join(lines) or "No such load was found on these grids."


def verdicts(networks: pd.DataFrame, guarantees: pd.DataFrame, tested: bool) -> Table:
    rows = [(claim.title, claim.verdict) for claim in claims(networks, guarantees, tested)]
    frame = pd.DataFrame(rows, columns=["claim", "verdict"])
    caption = "The paper's claims."
    if not tested:
        caption += " This run trains less than the paper does, so it does not test them."
    return Table("verdicts", caption, frame, frame)


def linked_verdicts(verdicts: Table, page: str = "") -> str:
    """The same table in Markdown, with a link from each claim to its section of `page`."""
    lines = [verdicts.caption, "", "| claim | verdict |", "| --- | --- |"]
    for title, verdict in verdicts.data.itertuples(index=False):
        anchor = re.sub(r"[^\w-]", "", title.lower().replace(" ", "-"))  # as GitHub makes it
        lines.append(f"| [{title}]({page}#{anchor}) | {verdict} |")
    return "\n".join(lines) + "\n"


def report(
    networks: pd.DataFrame,
    guarantees: pd.DataFrame,
    folder: str = ".",
    tested: bool = True,
    feasible: Table | None = None,
) -> str:
    """Markdown. `folder` is the way from the report to the tables and figures."""
    *to_figure2, last = claims(networks, guarantees, tested)
    proven = select(guarantees, recipe="paper", variant="proven")
    still_open = proven[[not agree(a, b) for a, b in zip(proven.lower, proven.upper, strict=True)]]
    open_text = ", ".join(
        f"{SYMBOLS[m]} of {len(g)} network(s) of {c}"
        for (c, m), g in still_open.groupby(["case", "metric"], sort=False)
    )
    parts = [
        "# Does the paper reproduce?",
        "This page is generated from the stored networks and certificates. Our numbers are means "
        f"over {networks.seed.nunique()} seeds, as the paper's are. A mean is no guarantee for any "
        "one network. Our networks are "
        "not the paper's, so the numbers should have the same size and not the same digits. "
        f"All tables are in [tables/]({folder}/tables), and the versions, hardware and times in "
        f"[record.json]({folder}/record.json).",
        linked_verdicts(verdicts(networks, guarantees, tested)),
        *(f"## {claim.title}\n\n{claim._repr_markdown_()}" for claim in to_figure2),
        f"![Guarantees against the reduction of the domain]({folder}/figures/figure2.png)",
        f"## {last.title}\n\n{last._repr_markdown_()}",
        "## The guarantees",
        f"{len(proven) - len(still_open)} of {len(proven)} guarantees are exact. "
        + (f"The others are proven brackets: {open_text}. " if open_text else "")
        + "Each proof had one thread, and the limit on counted work in record.json.",
        tables.table3(guarantees).markdown(),
        tables.table4(guarantees).markdown(),
        "## The paper's shortcut is not a proof",
        "The paper fixes each ReLU that never switches on the dataset. Some of those ReLUs do "
        "switch elsewhere in the domain. So the paper's method bounds another network, whose "
        "worst case can be lower or higher. Wherever it is lower, such a ReLU has switched at the "
        "true witness.",
        shortcut_errors(guarantees).markdown(),
        "## The DC-OPF is not feasible everywhere",
        "The paper assumes that every load in the domain has a dispatch. Where one has none, every "
        "prediction breaks a limit, so no training can bring ν_g and ν_line both to 0.",
        _infeasible_corner(select(networks, recipe="paper"), proven),
        "## Training for the worst case",
        *(make(networks, guarantees).markdown() for make in (robust, gains, ablation)),
        f"![Each network, by recipe]({folder}/figures/robust.png)",
    ]
    if feasible is not None:
        picture = f"![Proven violation against extra cost]({folder}/figures/price_of_safety.png)"
        parts += ["## Networks that break no limit", feasible.markdown(), picture]
    return _joined(parts)


def _joined(parts: Sequence[str]) -> str:
    return "\n\n".join(part.strip() for part in parts) + "\n"


def whole_report(runs: Sequence[Run], folder: str = ".", tested: bool = True) -> str:
    """`report`, and what follows it on the AC grid and on proof files."""
    frames = network_frame(runs), guarantee_frame(runs)
    parts = [
        report(*frames, folder, tested, feasible_tables.feasible(runs)),
        "## DC networks on the AC grid",
        "The paper's guarantees hold for the DC model, which has no losses, voltages or reactive "
        "power. Here the AC power flow follows the same networks. Each grid is taken as it is "
        "written, so the generators also have their lower limits back, which the paper sets to 0.",
        ac_tables.dc_on_ac(runs).markdown(),
        "## Networks for the AC grid",
        ac_tables.ac_networks(runs).markdown(),
    ]
    proofs = proof_tables.checked_proofs(runs)
    if proofs.data.checked.any():
        parts += ["## Proof files", proofs.markdown(), markdown_text(proof_tables.WITHOUT_PROOF)]
    return _joined(parts)
