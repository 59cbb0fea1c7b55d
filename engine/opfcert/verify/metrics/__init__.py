"""The metrics, one in each file. docs/architecture.md shows how to add one."""

from opfcert.verify.metrics.angle import AngleViolation
from opfcert.verify.metrics.balance import Imbalance
from opfcert.verify.metrics.dist import Distance
from opfcert.verify.metrics.gen import GeneratorViolation
from opfcert.verify.metrics.line import LineViolation
from opfcert.verify.metrics.opt import ExtraCost
from opfcert.verify.metrics.outage import OutageViolation
from opfcert.verify.question import Question

_OF_THE_PAPER = GeneratorViolation, LineViolation, Distance, ExtraCost
_FURTHER = Imbalance, OutageViolation, AngleViolation
METRICS: dict[str, type[Question]] = {kind.metric: kind for kind in (*_OF_THE_PAPER, *_FURTHER)}
