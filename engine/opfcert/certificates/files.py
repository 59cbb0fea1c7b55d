"""Certificates as JSON files."""

import json
from pathlib import Path

from opfcert.certificates.record import Certificate
from opfcert.formats.archives import require_format
from opfcert.formats.files import PathLike, read_text, reading, write_atomic


def save_certificate(certificate: Certificate, path: PathLike) -> None:
    write_atomic(path, certificate.to_json() + "\n")


def load_certificate(path: PathLike) -> Certificate:
    text = read_text(Path(path))
    with reading(path, "a certificate"):
        data = json.loads(text)
        require_format(data["format"], path, "certificate")
        return Certificate.from_dict(data)
