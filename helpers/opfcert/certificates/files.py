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
    """A CSV file with a row for each bus that has a load, and a column in MW for each metric."""
    columns = [g.witness_mw for g in certificate.guarantees.values()]
    titles = ["bus", *(f"{metric}_mw" for metric in certificate.guarantees)]
    write_atomic(
        path, csv_text([titles, *zip(certificate.grid["load_buses"], *columns, strict=True)])
    )
