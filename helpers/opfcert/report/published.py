"""The paper's numbers. They feed comparison columns, and nothing else."""

import json
import math
from importlib.resources import files
from typing import Any

PUBLISHED: dict[str, Any] = json.loads(files(__package__).joinpath("published.json").read_bytes())


def published(table: str, case: str, column: str) -> float:
    """The paper's value in this table, or NaN if it has none."""
    return PUBLISHED[table].get(case, {}).get(column, math.nan)
