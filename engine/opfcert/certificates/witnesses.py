"""A certificate's witnesses as a table, with a column for each."""

import math
from collections.abc import Iterator, Mapping
from itertools import zip_longest
from typing import Any

from opfcert.certificates.display import broken_elements
from opfcert.certificates.record import Certificate
from opfcert.errors import InputError
from opfcert.formats.csv_files import csv_text
from opfcert.verify.cache import ProofCache


def _witnesses(certificate: Certificate) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Each one's name, and an entry with its `witness_mw` and any `witness_mvar`."""
    for metric, guarantee in certificate.guarantees.items():
        yield metric, vars(guarantee)
    flow = certificate.power_flow
    if flow and flow["unsolved_mw"]:
        yield "unsolved", {"witness_mw": flow["unsolved_mw"], "witness_mvar": flow["unsolved_mvar"]}
    for metric, guarantee in certificate.guarantees.items():
        for entry in broken_elements(guarantee):
            yield f"{metric}_{entry['name'].replace(' ', '_')}", entry
    outside = (certificate.largest_domain or {}).get("outside")
    if outside:
        yield "outside", outside


def _at(cache: ProofCache, entry: Mapping[str, Any]) -> list[Any]:
    """Each generator's output, and then each line's flow. Without a power flow they are blank."""
    load_mw = cache.load_of(entry["witness_mw"], entry.get("witness_mvar"))
    if isinstance(load_mw, str):
        raise InputError(f"a witness cannot be replayed: {load_mw}")
    values = [*cache.predictor.dispatch(load_mw), *cache.predictor.flows(load_mw)]
    return ["" if math.isnan(value) else float(value) for value in values]


def witnesses_text(certificate: Certificate, cache: ProofCache | None = None) -> str:
    """A row for each bus that has a load. With a `cache`, the generators and the lines follow."""
    columns: dict[str, list[Any]] = {"bus": list(certificate.grid["load_buses"])}
    for name, entry in _witnesses(certificate):
        columns[f"{name}_mw"] = [*entry["witness_mw"], *(_at(cache, entry) if cache else ())]
        if entry.get("witness_mvar") is not None:
            columns[f"{name}_mvar"] = list(entry["witness_mvar"])
    if cache is not None:
        grid = cache.predictor.grid
        gens = map(grid.gen_name, range(grid.n_gen))
        columns["row"] = [*["load"] * grid.n_load, *gens, *map(grid.line_name, range(grid.n_line))]
    return csv_text([list(columns), *zip_longest(*columns.values(), fillvalue="")])
