"""Certificates as JSON files, and their witnesses as CSV."""

import json
from pathlib import Path

from opfcert.certificates.record import Certificate
from opfcert.formats.archives import require_format
from opfcert.formats.csv_files import csv_text
from opfcert.formats.files import PathLike, read_text, reading, write_atomic


def save_certificate(certificate: Certificate, path: PathLike) -> None:
    write_atomic(path, certificate.to_json() + "\n")


def load_certificate(path: PathLike) -> Certificate:
    text = read_text(Path(path))
    with reading(path, "a certificate"):
        data = json.loads(text)
        require_format(data["format"], path, "certificate")
        return Certificate.from_dict(data)


def save_witnesses(certificate: Certificate, path: PathLike) -> None:
    """A CSV file with a row for each bus that has a load, and a column in MW for each metric.

    On the AC grid, each has one in Mvar too, and so has a load at which no solution was found.
    """
    given = {"bus": certificate.grid["load_buses"]}
    for metric, g in certificate.guarantees.items():
        given |= {f"{metric}_mw": g.witness_mw, f"{metric}_mvar": g.witness_mvar}
    given |= {
        key: (certificate.power_flow or {}).get(key) for key in ("unsolved_mw", "unsolved_mvar")
    }
    columns = {title: column for title, column in given.items() if column is not None}
    write_atomic(path, csv_text([list(columns), *zip(*columns.values(), strict=True)]))
