"""Every field and column of a case of MATPOWER or PYPOWER, and what becomes of it.

The names are those of MATPOWER's `caseformat`, of its `idx_*` files, and of the results of `opf`.
PowerModels adds the tables `storage`, `switch` and `ne_branch` to the format.
"""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from opfcert.formats.grids.fields import Fields

CASE = Fields(
    used="version baseMVA bus gen branch gencost dcline",  # a DC line must be out of service
    without_effect="areas dclinecost bus_name gen_name branch_name gentype genfuel "
    "z0 order internal om x mu f var lin nln nle nli qdc cost raw g dg et success iterations "
    "ne_branch time_elapsed __header__ __version__ __globals__",
    refused={
        "A l u zl zu user_constraints": "user-defined constraints",
        "N fparm H Cw": "user-defined costs",
        "userfcn": "functions that change the OPF",
        "reserves": "reserve requirements",
        "if": "limits on interfaces",
        "softlims": "soft limits",
        "storage": "storage",
        "switch": "switches",
    },
)

# The network sets PG, and the power flow QG, VM and VA. Ramps, start-ups and shutdowns need several
# periods. All that starts with LAM or MU, and the flows PF to QT, are results.
TABLES = {
    "bus": Fields(
        used="BUS_I BUS_TYPE PD GS",
        used_on_ac="QD BS VMAX VMIN",
        without_effect="BUS_AREA VM VA BASE_KV ZONE LAM_P LAM_Q MU_VMAX MU_VMIN",
    ),
    "gen": Fields(
        used="GEN_BUS GEN_STATUS PMAX PMIN",
        used_on_ac="QMAX QMIN VG",
        without_effect="PG QG MBASE RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF "
        "MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
        refused_on_ac={"PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX": "a PQ capability curve"},
    ),
    "branch": Fields(
        used="F_BUS T_BUS BR_R BR_X RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
        used_on_ac="BR_B",
        without_effect="PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    ),
}
COLUMN_ORDER = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
    "LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN "
    "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF "
    "MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
}


def require_understood_case(case: Mapping[str, Any], ac: bool) -> None:
    functions = case.get("userfcn")  # they hold no numbers, so only their presence counts
    has_functions = len(functions) > 0 if isinstance(functions, Sized) else functions is not None
    CASE.require_understood({**case, "userfcn": has_functions}, "it", ac)


def require_understood_table(name: str, table: np.ndarray, rows: np.ndarray, ac: bool) -> None:
    """`rows` says where each row of the table stands in the case. Columns of zeros may follow."""
    titles = COLUMN_ORDER[name].split()
    columns = dict(zip(titles, table.T, strict=False))
    for place in range(len(titles), table.shape[1]):
        columns[f"column {place + 1}"] = np.where(table[:, place] == 0, np.nan, table[:, place])
    TABLES[name].require_understood_columns(columns, lambda k: f"row {rows[k]} of {name}", ac)
