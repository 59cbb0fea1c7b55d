"""From the user's network to a safe one: measure it, train and prove by turns, write, certify."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from opfcert.certificates.making import certify_network
from opfcert.certificates.proof_files import with_proof
from opfcert.certificates.record import Certificate
from opfcert.clock import Clock
from opfcert.errors import InputError
from opfcert.feasible.checkpoints import Checkpoint
from opfcert.feasible.gate import WORK, gated_metrics
from opfcert.feasible.job import FeasibleJob
from opfcert.feasible.lesson import FeasibleLesson
from opfcert.feasible.words import outcome_in_words
from opfcert.formats.clamps import clamps_text
from opfcert.formats.files import name_as_text, write_together
from opfcert.formats.fits import Fit
from opfcert.hardening.layers import Layer, dense_layers
from opfcert.hardening.result import Hardened, Measures
from opfcert.hardening.writing import Form, Written
from opfcert.learning.recipes import RECIPES
from opfcert.learning.tuning import HARDENING
from opfcert.networks.network import Network
from opfcert.power.grid import Grid
from opfcert.proofs.statement import lacking_rules
from opfcert.proofs.writing import Subject
from opfcert.search.engine import Engine
from opfcert.verify.models import proofs_on
from opfcert.verify.settings import Settings

log = logging.getLogger("opfcert.rounds")


class Files(NamedTuple):
    """Where the results go. The two last are written only if there is something to write."""

    network: Path
    certificate: Path
    proof: Path
    clamps: Path

    @classmethod
    def beside(cls, out: Path, certificate: Path | None, proof: Path | None) -> "Files":
        return cls(
            out,
            certificate or out.with_suffix(".json"),
            proof or out.with_suffix(".proof.npz"),
            out.with_suffix(".clamps.csv"),
        )


def layers_of(form: Form) -> list[Layer]:
    layers = dense_layers(form.heads.operations, form.stored)
    if not layers:
        advice = "" if form.stored is None else " in its state dictionary; save it as .onnx"
        raise InputError(f"the network has no dense layer with weights to train{advice}")
    return layers


def usual_sparsity(layers: list[Layer], grid: Grid) -> float:
    """It leaves as many weights as the recipe `feasible` does, whose proofs are known to close."""
    recipe = RECIPES["feasible"]
    sizes = [grid.n_load, *recipe.hidden, int(np.count_nonzero(grid.gen_range))]
    kept = (1 - recipe.sparsity) * sum(a * b for a, b in pairwise(sizes))
    return max(1 - kept / sum(layer.weight.size for layer in layers), 0.0)


@dataclass(frozen=True, eq=False)
class Hardening:
    job: FeasibleJob
    form: Form
    layers: list[Layer]
    engine: Engine
    fit: Fit | None = None  # of the given network to the user's examples

    @property
    def gate(self) -> Settings:
        require = self.job.require
        work_limits = {metric: WORK.get(metric, WORK["line"]) for metric in require}
        return Settings(tuple(require), work_limits=work_limits, require=require)

    @cached_property
    def _metrics(self) -> tuple[str, ...]:
        """Those of the table. A grid without a reference cost has no ν_opt."""
        grid = self.job.grid
        defined = (*gated_metrics(grid, self.job.domain), "dist")
        return tuple(
            metric for metric in proofs_on(grid.model).default_metrics if metric in defined
        )

    def _certified(self, network: Network, gated: bool, fit: Fit | None = None) -> Certificate:
        """Each metric of the table, briefly. If it is `gated`, the gate's come first, in full."""
        job = self.job
        gate = self.gate if gated else Settings(self._metrics)
        settings = replace(
            gate,
            metrics=tuple(dict.fromkeys([*gate.metrics, *self._metrics])),
            gap=HARDENING.gap,
            work_limits=dict.fromkeys(self._metrics, HARDENING.work) | {**gate.work_limits},
        )
        engine = replace(self.engine, used=set())
        return certify_network(job.grid, network, job.domain, settings, engine, fit=fit)

    def _measures(self, network: Network, found: Certificate, lesson: FeasibleLesson) -> Measures:
        if found.gate not in (None, "proven"):  # it has stopped at the first load that breaks it
            found = self._certified(network, gated=False)
        guarantees = {metric: found[metric] for metric in self._metrics}
        return Measures.of(network, self.job.grid, lesson.data, guarantees)

    def _as_it_came(self, before: Certificate) -> tuple[Written, Certificate] | None:
        """The network itself, if its gate holds already."""
        if any(before[metric].upper > most + 1e-3 for metric, most in self.job.require.items()):
            return None
        constants = {layer.place: layer.weight for layer in self.layers}
        constants |= {k.bias_place: k.bias for k in self.layers if k.bias_place is not None}
        start = replace(self.form.start, record={})
        written = self.form.written(start, self.layers, constants, None)
        certificate = self._certified(written.network, gated=True)
        return (written, certificate) if certificate.gate == "proven" else None

    def _trained(
        self, lesson: FeasibleLesson, checkpoints: Path | None, progress: bool
    ) -> tuple[Written, Mapping[str, Any]]:
        """The best network of the rounds, and their record."""
        # These import TensorFlow, which is slow.
        from opfcert.feasible.rounds import Rounds
        from opfcert.hardening.trainer import HardeningTrainer
        from opfcert.learning.training import Run

        job = self.job
        start = self.form.start

        def make(rng: np.random.Generator) -> HardeningTrainer:
            return HardeningTrainer(self.form.heads, self.layers, lesson, job.recipe, rng)

        run = Run(make, job.grid, job.domain, job.recipe, job.seed)
        network = Rounds(job, run, self.engine, checkpoints).finish(progress)
        constants = run.trainer.model.constants(run.adam.layers(run.adam.theta))
        clamps = run.trainer.ports.clamps() if lesson.clamped else None
        stated = {key: start.record[key] for key in start.record if key.endswith("_stated")}
        network = replace(network, record={**network.record, **stated})
        return self.form.written(network, self.layers, constants, clamps), network.record

    def _with_proof(self, network: Network, found: Certificate) -> tuple[Certificate, bytes | str]:
        """The certificate, and the content of the gate's proof file or why there is none."""
        job = self.job
        if found.gate != "proven":
            return found, "the gate is not proven"
        lacking = lacking_rules(job.grid, network, self.gate)
        if lacking:
            return found, f"the checker has no rules for {lacking}"
        log.info("writing the proof file")
        subject = Subject(job.grid, network, job.domain, self.gate)
        with TemporaryDirectory() as folder:
            path = Path(folder, "proof.npz")
            covered = with_proof(found, subject, self.engine, path, Clock())
            if covered.gate != "proven":
                return found, "its search ran out of work"
            return covered, path.read_bytes()

    def _about_means(
        self, lesson: FeasibleLesson, before: Measures, after: Measures
    ) -> Iterator[str]:
        count = len(lesson.data.load_mw[lesson.data.test])
        whose = "loads from the domain" if self.job.data is None else "of your rows"
        yield f"The means are over {count} {whose} that hardening did not train on."
        for name, measures in (("before", before), ("after", after)):
            if measures.unsolved:
                yield f"Those {name} leave out {measures.unsolved} with no power flow."
        unserved = lesson.unserved_rows
        if unserved:
            yield f"{unserved} of your rows have no feasible dispatch, and are left out."

    def _about(self, written: Written, files: Files | None) -> Iterator[str]:
        """What the user's own code has to know."""
        chosen = self.form.given.record.get("dispatch_output")  # if it has several results
        if chosen and len(self.form.heads.columns) == 1:
            yield f"Of the model's results, the network has only {chosen}."
        if written.clamps is None:
            return
        yield "The guarantees hold only if your code clamps the model's outputs, before any scaler:"
        if files is None:
            yield "  low, high = torch.tensor(hardened.clamps, dtype=torch.float32)"
        else:
            limits = (
                f"numpy.loadtxt({str(files.clamps)!r}, 'f4', delimiter=',', skiprows=1, ndmin=2)"
            )
            yield f"  low, high = torch.tensor({limits}).T"
        if chosen:
            yield f"  dispatch = dispatch.clamp(low, high)  # the result {chosen}"
        else:
            yield "  outputs = model(inputs).clamp(low, high)"
        if files is not None:
            yield f"To certify that file again, add --clamps {files.clamps}."

    def run(self, files: Files | None, checkpoints: Path | None, progress: bool) -> Hardened:
        job = self.job
        lesson = job.lesson(self.engine.threads)
        lesson.clamped = self.form.start.ending is None  # no ReLU may follow a sigmoid
        lesson.dear_share = HARDENING.dear_share
        log.info("measuring the network as it came")
        first = self._certified(self.form.given, gated=False, fit=self.fit)
        for warning in first.warnings:
            log.warning("warning: %s", warning)
        before = self._measures(self.form.given, first, lesson)
        unchanged = self._as_it_came(first)
        if unchanged is None:
            written, record = self._trained(lesson, checkpoints, progress)
            log.info("proving the gate on the written network")
            certificate = self._certified(written.network, gated=True)
            notes = outcome_in_words(certificate, record)
            rounds = len(record["rounds"])
        else:
            written, certificate = unchanged
            rounds = 0
            notes = ["The gate holds already, so the weights are those that came in."]
        after = self._measures(written.network, certificate, lesson)
        notes += self._about_means(lesson, before, after)
        if files is not None:
            certificate, proof = self._with_proof(written.network, certificate)
            contents: dict[Path, str | bytes | None] = {
                files.network: written.content,
                files.clamps: None if written.clamps is None else clamps_text(written.clamps),
                files.certificate: certificate.to_json() + "\n",
                files.proof: proof if isinstance(proof, bytes) else None,
            }
            write_together(contents)
            names = [
                name_as_text(path.name) for path, content in contents.items() if content is not None
            ]
            notes.append(f"Wrote {', '.join(names)}.")
            notes += [f"There is no proof file: {proof}."] if isinstance(proof, str) else []
        if certificate.gate == "proven":
            Checkpoint(checkpoints, job.digest).remove()
        notes += self._about(written, files)
        state = written.state_dict, written.clamps
        return Hardened(written.network, certificate, before, after, rounds, *state, notes)
