"""The commands that train: `train` and `harden`. Their long runs can be cut off, and go on."""

import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import opfcert
from opfcert.api.options import make_engine
from opfcert.cli.arguments import domain_of, gate_of, grid_of, pick, require_outputs
from opfcert.cli.status import OF_A_GATE, Exit
from opfcert.errors import InputError
from opfcert.feasible.checkpoints import Checkpoint, checkpoints_beside
from opfcert.feasible.gate import certify_feasible
from opfcert.feasible.job import keeping_lower_limits
from opfcert.feasible.words import outcome_in_words
from opfcert.formats.files import write_together
from opfcert.formats.networks import TieOptions, require_writable
from opfcert.hardening.harden import Files
from opfcert.networks.network import CHOICES


@contextmanager
def _resumable(out: str) -> Iterator[Path]:
    folder = checkpoints_beside(out)
    try:
        yield folder
    except (KeyboardInterrupt, InputError):
        if folder.is_dir():
            text = f"the rounds so far are in {folder}, and the same command goes on from there"
            print(f"opfcert: {text}", file=sys.stderr)
        raise


def _shared(args: Namespace, grid: opfcert.Grid) -> dict[str, Any]:
    """The keywords that both commands pass on. A history is the user's data, unless other is."""
    return {
        "domain": domain_of(args, grid),
        "data": args.data or args.load_history,
        "progress": sys.stderr.isatty(),
        **pick(args, "seed", "sparsity", "samples", "epochs", "delta", "rounds", "threads"),
    }


def _summary(out: str, network: opfcert.Network) -> str:
    record = network.record
    return (
        f"{out}: {network}, test MAE {record['test_mean']['mae']:.3g} %, "
        f"{record['infeasible_samples']} infeasible samples left out, {record['seconds']:.0f} s"
    )


def _as_saved(
    network: opfcert.Network, grid: opfcert.Grid, out: str
) -> tuple[opfcert.Network, bytes]:
    """The certificate must be about the file, and ONNX has the scaling among its layers."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"network{Path(out).suffix.lower()}")
        opfcert.save_network(network, path)
        if path.suffix == ".onnx":
            layout = {name: getattr(network, name) for name in CHOICES}
            stored = opfcert.load_network(path, grid, inputs="mw", outputs="mw", **layout)
            network = replace(stored, record={**network.record, **stored.record})
        return network, path.read_bytes()


def _train_feasible(args: Namespace) -> Exit:
    """Nothing is written until the gate is decided, so the two files always belong together."""
    path = Path(args.certificate or Path(args.out).with_suffix(".json"))
    require_outputs(args, args.out, path)
    grid = keeping_lower_limits(grid_of(args))
    options = _shared(args, grid) | pick(args, "recipe", "hidden", "margin")
    with _resumable(args.out) as folder:
        network = opfcert.train(grid, checkpoints=folder, **options)
        grid = grid.with_loads_at(options["domain"].added_buses)
        saved, content = _as_saved(network, grid, args.out)
        domain = options["domain"].reduced(grid, args.delta)
        gate = certify_feasible(grid, saved, domain, make_engine("auto", args.threads))
        write_together({Path(args.out): content, path: gate.to_json() + "\n"})
    if gate.gate == "proven":
        Checkpoint(folder, network.record["checkpoint"]).remove()
    print(_summary(args.out, network), f"{path}: {gate}\n", sep="\n")
    print(*outcome_in_words(gate, network.record), sep="\n")
    return OF_A_GATE[gate.gate]


def train(args: Namespace) -> Exit:
    require_writable(args.out)
    if args.recipe == "feasible":
        return _train_feasible(args)
    if args.certificate:
        raise InputError("only the recipe feasible writes a certificate; run certify afterwards")
    require_outputs(args, args.out)
    grid = grid_of(args)
    network = opfcert.train(grid, **_shared(args, grid), **pick(args, "recipe", "hidden", "margin"))
    opfcert.save_network(network, args.out)
    print(_summary(args.out, network))
    return Exit.OK


def harden(args: Namespace) -> Exit:
    named = (path and Path(path) for path in (args.certificate, args.proof))
    require_outputs(args, *Files.beside(Path(args.out), *named))
    grid = grid_of(args)
    options = _shared(args, grid) | pick(args, "out", "certificate", "proof", "examples")
    with _resumable(args.out):
        tie = vars(TieOptions.among(vars(args)))
        hardened = opfcert.harden(grid, args.network, require=gate_of(args), **options, **tie)
    print(hardened)
    return OF_A_GATE[hardened.certificate.gate]
