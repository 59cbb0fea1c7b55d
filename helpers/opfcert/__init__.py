"""Proven worst cases of neural networks that predict optimal power flow.

The names in `__all__` are the public API. The submodules serve the notebooks, and may change.
"""

from importlib.metadata import version

from opfcert.api import (
    certify,
    check,
    predict,
    train,
)
from opfcert.errors import InputError, SolverError
from opfcert.formats.domains import load_domain
from opfcert.formats.grids.cases import load_case
from opfcert.formats.networks import load_network, save_network
from opfcert.learning.network import Network
from opfcert.moved import serve_old_names
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.verify.certificate import Certificate, Guarantee
from opfcert.verify.certificate_files import load_certificate, save_certificate, save_witnesses
from opfcert.verify.checking import Check

serve_old_names()

__version__ = version("opfcert")

__all__ = [
    "Certificate",
    "Check",
    "Domain",
    "Grid",
    "Guarantee",
    "InputError",
    "Network",
    "SolverError",
    "certify",
    "check",
    "load_case",
    "load_certificate",
    "load_domain",
    "load_network",
    "predict",
    "save_certificate",
    "save_network",
    "save_witnesses",
    "train",
]
