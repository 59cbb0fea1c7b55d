"""The profile `quick`: take the published results, and repeat what a few minutes allow."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

from opfcert.certificates.checking import check_certificate
from opfcert.certificates.making import certify_network
from opfcert.certificates.record import Certificate
from opfcert.digest import digest
from opfcert.errors import JobError
from opfcert.formats.files import write_atomic
from opfcert.networks.errors import evaluate
from opfcert.networks.network import Network
from opfcert.power.dc.samples import Dataset, draw_dataset
from opfcert.power.domain import Domain
from opfcert.search.engine import Engine
from opfcert.study.jobs import Job, Result, Results, Training, subjects
from opfcert.study.plans import PLANS, paper_case
from opfcert.study.proofs import published_faults
from opfcert.study.shipped import installation, shipped
from opfcert.study.study import PARTS, PUBLISHED, Run, Study
from opfcert.verify.guarantee import agree
from opfcert.verify.metrics import METRICS
from opfcert.verify.settings import PAPER_METRICS, Settings

RETRAINED = "case39"
# For each grid that is not proven exactly: the metrics that are proven together, and their gap.
GAPS = {
    "case118": {"gen,line": 0.0, "dist": 0.15, "opt": 0.15},
    "case162": {"gen,line": 0.15, "dist": 0.5, "opt": 0.15},
    "case300": {"gen,line": 0.15, "dist": 0.15, "opt": 0.15},
}
SAME_ERROR = 0.05  # another NumPy may draw other samples, whose mean error differs by far less


def certificate_faults(run: Run, refute: bool = False) -> Iterator[str]:
    """Check each certificate of a network, and that it is about what its name says.

    To `refute` all of them by samples would take minutes, and would repeat the proofs' own start.
    """
    for (variant, delta), certificate in run.certificates.items():
        grid, network = subjects(run.training, run.network, variant)
        name = f"{run.training.name}, {variant}, δ = {delta:g}"
        domain = Domain.from_dict(dict(certificate.domain)).fingerprint
        same = domain == Domain.scaled(grid, delta=delta).fingerprint
        if not same or certificate.sound == (variant == "shortcut"):
            yield f"{name}: it has another domain or method"
        checked = check_certificate(certificate, grid, network, refute=refute)
        for subject, outcome, detail in checked.findings:
            if outcome != "ok":
                yield f"{name}: {subject}: {detail}"


@dataclass(frozen=True)
class Measurement:
    """Label one grid's dataset, measure its networks on it, replay their witnesses, and
    check their published proofs.

    The AC networks only get the replay, because their labels take minutes.
    """

    case: str
    runs: Sequence[Run]

    @property
    def name(self) -> str:
        return f"{self.case}-measured"

    @property
    def keys(self) -> dict[str, str]:
        return {file: key for run in self.runs for file, key in run.training.keys.items()}

    def run(self) -> Results:
        results = {}
        datasets: dict[tuple[str, str], Dataset] = {}  # by the grid and the domain
        for run, (file, key) in zip(self.runs, self.keys.items(), strict=True):
            faults = [*certificate_faults(run), *published_faults([run])]
            if faults:
                raise JobError(faults[0])
            results[file] = Result(key, run.network)
            if not PLANS[run.training.model].labels_are_cheap:
                continue
            grid = run.training.grid
            domain = run.training.domain
            problem = grid.fingerprint, domain.fingerprint
            if problem not in datasets:
                datasets[problem] = draw_dataset(grid, domain, run.training.recipe.samples)
            data = datasets[problem]
            record = {**run.network.record, **evaluate(run.network, grid, domain, data)}
            now, then = (r["test_mean"]["mae"] for r in (record, run.network.record))
            if abs(now - then) > SAME_ERROR * then:
                raise JobError(f"{file} has a mean error of {now:.4g} %, not {then:.4g} %")
            results[file] = Result(key, replace(run.network, record=record))
        return results


@dataclass(frozen=True)
class ProofAgain:
    """Some metrics of a published network, from nothing, on one thread."""

    training: Training
    network: Network
    metrics: str
    gap: float

    @property
    def name(self) -> str:
        return f"{self.training.name}-again-{self.metrics.replace(',', '-')}"

    @property
    def keys(self) -> dict[str, str]:
        inputs = installation(), self.network.fingerprint, self.metrics, self.gap
        return {f"certificates/{self.name}.json": digest(*inputs)}

    def run(self) -> Results:
        grid = paper_case(self.training.case)
        ((file, key),) = self.keys.items()
        settings = Settings(tuple(self.metrics.split(",")), gap=self.gap)
        found = certify_network(grid, self.network, Domain.scaled(grid), settings, Engine())
        return {file: Result(key, found)}


@dataclass(frozen=True)
class TrainingAgain(Training):
    @property
    def name(self) -> str:
        return f"{super().name}-again"


@dataclass(frozen=True)
class Repetition:
    runs: list[Run]  # the published ones, with their errors as measured now
    proofs: list[tuple[Run, Certificate]]  # each new certificate, beside the published ones
    networks: tuple[Network, Network]  # as published, and as trained now
    reused: int  # new proofs and networks that an earlier run had stored


def contradictions(run: Run, new: Certificate) -> Iterator[str]:
    """Two true brackets of one number must overlap."""
    for metric, now in new.guarantees.items():
        then = run.certificates["proven", 0.0][metric]
        lower, upper = max(now.lower, then.lower), min(now.upper, then.upper)
        if lower > upper and not agree(lower, upper):
            yield (
                f"{METRICS[metric].symbol} of {run.training.name} is now {now.lower:.6g} to "
                f"{now.upper:.6g}, and was published as {then.lower:.6g} to {then.upper:.6g}"
            )


def repeat(study: Study) -> Repetition:
    """Fill the study's folder. A new result that contradicts a published one is an error."""
    runs = study.runs(*PARTS)
    store = study.store
    profile = study.profile
    for path in (shipped(PUBLISHED) / "certificates").glob("*.json"):
        write_atomic(store.folder / "certificates" / path.name, path.read_bytes())
    first = {
        run.training.case: run
        for run in runs
        if run.training.name == f"{run.training.case}-paper-{profile.seeds[0]}"
    }
    proofs = [
        ProofAgain(run.training, run.network, metrics, gap)
        for case, run in first.items()
        for metrics, gap in GAPS.get(case, {",".join(PAPER_METRICS): 0.0}).items()
    ]
    training = TrainingAgain(**vars(first[RETRAINED].training))
    repeated: list[Job] = [*proofs[::-1], training]  # the long ones first
    stored = [store.load(job.keys) for job in repeated]
    results = {file: result for found in stored for file, result in (found or {}).items()}
    queue = deque(job for job, found in zip(repeated, stored, strict=True) if not found)
    cases = [*dict.fromkeys(run.training.case for run in runs)][::-1]
    queue += (Measurement(c, [r for r in runs if r.training.case == c]) for c in cases)
    for _, found in study.work(queue, store):
        results |= found

    def content(job: Job) -> Network | Certificate:
        (file,) = job.keys
        return results[file].content

    new = [(first[job.training.case], cast(Certificate, content(job))) for job in proofs]
    faults = [fault for pair in new for fault in contradictions(*pair)]
    if faults:
        raise JobError(f"new proofs contradict the published ones: {'; '.join(faults)}")
    measured = [replace(run, network=cast(Network, content(run.training))) for run in runs]
    networks = first[RETRAINED].network, cast(Network, content(training))
    return Repetition(measured, new, networks, sum(map(bool, stored)))
