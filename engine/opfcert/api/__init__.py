"""The functions that `import opfcert` offers, with the options of the command line."""

from opfcert.api.certifying import certify, check, plot, save_witnesses
from opfcert.api.networks import load_network, predict, save_network
from opfcert.api.training import harden, train
from opfcert.certificates.checking import Check
from opfcert.certificates.files import load_certificate, save_certificate
from opfcert.certificates.interrupts import Interrupted
from opfcert.certificates.record import Certificate
from opfcert.errors import InputError, SolverError
from opfcert.formats.domains import load_domain
from opfcert.formats.grids.cases import load_case
from opfcert.hardening.result import Hardened
from opfcert.networks.network import Network
from opfcert.power.domain import Domain
from opfcert.power.grid import Grid
from opfcert.verify.guarantee import Guarantee

__all__ = [
    "Certificate",
    "Check",
    "Domain",
    "Grid",
    "Guarantee",
    "Hardened",
    "InputError",
    "Interrupted",
    "Network",
    "SolverError",
    "certify",
    "check",
    "harden",
    "load_case",
    "load_certificate",
    "load_domain",
    "load_network",
    "plot",
    "predict",
    "save_certificate",
    "save_network",
    "save_witnesses",
    "train",
]
