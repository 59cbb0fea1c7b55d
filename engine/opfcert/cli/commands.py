"""What each command does, and its exit status."""

import io
import itertools
import logging
import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import opfcert
from opfcert.api import make_engine
from opfcert.certificates.proof_files import Unsaved
from opfcert.certificates.subjects import certified_grid, certified_network
from opfcert.cli.gates import report_gate, status_of
from opfcert.cli.status import Exit
from opfcert.errors import InputError
from opfcert.feasible.gate import certify_feasible
from opfcert.feasible.rounds import keeping_lower_limits
from opfcert.formats.choosing import the_reading
from opfcert.formats.domains import read_load_limits
from opfcert.formats.files import require_place, write_atomic
from opfcert.formats.networks import TieOptions, require_writable, write_network
from opfcert.networks.network import CHOICES

GRID_OPTIONS = ("paper_conventions", "linear_costs", "slack", "model")
SCALERS = ("input_scaler", "output_scaler")
INPUT_FILES = ("case", "network", "load_limits", "polytope", "examples", *SCALERS)


def _grid(args: Namespace) -> opfcert.Grid:
    return opfcert.load_case(args.case, **_pick(args, *GRID_OPTIONS))


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        print(f"opfcert: warning: {warning}", file=sys.stderr)


def _domain(args: Namespace, grid: opfcert.Grid) -> opfcert.Domain:
    options = _pick(args, "load_range", "load_limits", "polytope", "max_total_load", "load_noise")
    return opfcert.load_domain(grid, **options)


def _pick(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def _check_outputs(args: Namespace, *names: str) -> None:
    taken = [getattr(args, name) for name in INPUT_FILES if getattr(args, name, None)]
    for path in filter(None, _pick(args, *names).values()):
        require_place(path, taken)
        taken.append(path)


class _Writes:
    """A file that cannot be written costs neither the other files nor the printed result.

    Write all files before anything is printed, which a closed pipe would end. Their errors come
    when the `with` block ends.
    """

    def __init__(self) -> None:
        self.failures: list[str] = []

    def attempt(self, save: Callable[[Any, str], None], content: Any, path: str | None) -> None:
        try:
            if path:
                save(content, path)
        except InputError as error:
            self.failures.append(str(error))

    def __enter__(self) -> "_Writes":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if self.failures and kind is None:
            raise InputError("; ".join(self.failures))


def _unused_name(stem: str, suffix: str) -> str:
    """A new file's name in the working folder, or among the temporary files if that is
    read-only."""
    folder = "" if os.access(".", os.W_OK) else tempfile.gettempdir()
    names = (os.path.join(folder, f"{stem}-{number}{suffix}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _certify(args: Namespace) -> Exit:
    _check_outputs(args, "out", "witness_csv", "plot", "proof")
    if args.plot:
        import_module("matplotlib")  # if it is missing, say so before the work
    grid = _grid(args)
    domain = _domain(args, grid)
    require = dict(sorted(args.require or [], key=lambda pair: -pair[1]))  # the strictest counts
    writes = _Writes()
    try:
        certificate = opfcert.certify(
            grid,
            args.network,
            domain=domain,
            **vars(TieOptions.among(vars(args))),
            require={metric: require[metric] for metric, _ in args.require or []},
            **_pick(
                args, "metrics", "solver", "delta", "time_limit", "fix_sampled_relus", "method"
            ),
            **_pick(args, "big_m", "per_element", "threads", "cache", "gap", "examples"),
            **_pick(args, "outages", "outage_rating", "float64", "proof"),
        )
        status = status_of(certificate)
    except Unsaved as unsaved:
        certificate = unsaved.certificate
        status = status_of(certificate)
        writes.failures.append(str(unsaved))
    except opfcert.Interrupted as interrupted:
        certificate = interrupted.certificate
        status = Exit.INTERRUPTED
        if not args.out:  # its time must not be lost for want of a flag
            args.out = _unused_name("interrupted", ".json")
            print(f"opfcert: the certificate so far goes to {args.out}", file=sys.stderr)

    def save_plot(certificate: opfcert.Certificate, path: str) -> None:
        figure = opfcert.plot(certificate, grid, args.network)
        write_atomic(path, figure.encoded(Path(path).suffix[1:].lower(), 150))

    with writes:
        writes.attempt(opfcert.save_certificate, certificate, args.out)
        writes.attempt(opfcert.save_witnesses, certificate, args.witness_csv)
        writes.attempt(save_plot, certificate, args.plot)
        print(certificate.to_json() if args.json else certificate)
        _warn(certificate.warnings)
    return status


def _check(args: Namespace) -> Exit:
    certificate = opfcert.load_certificate(args.certificate)
    grid = certified_grid(certificate, args.case, **_pick(args, *GRID_OPTIONS))
    network = certified_network(certificate, args.network, grid, TieOptions.among(vars(args)))
    effort = _pick(args, "solver", "time_limit", "threads", "proof")
    result = opfcert.check(certificate, grid, network, **effort)
    print(result)
    return {"ok": Exit.OK, "failed": Exit.VIOLATED, "undecided": Exit.UNDECIDED}[result.status]


def _as_saved(network: opfcert.Network, grid: opfcert.Grid, out: str) -> opfcert.Network:
    """The certificate must be about the file, and ONNX has the scaling among its layers."""
    if Path(out).suffix.lower() != ".onnx":
        return network
    layout = {name: getattr(network, name) for name in CHOICES}
    with tempfile.TemporaryDirectory() as folder:  # `out` may be a pipe, or on a full disk
        path = Path(folder, "network.onnx")
        opfcert.save_network(network, path)
        stored = opfcert.load_network(path, grid, inputs="mw", outputs="mw", **layout)
    return replace(stored, record={**network.record, **stored.record})


def _gate(args: Namespace, grid: opfcert.Grid, network: opfcert.Network) -> opfcert.Certificate:
    domain = _domain(args, grid)
    grid = grid.with_loads_at(domain.added_buses)
    network = _as_saved(network, grid, args.out)
    engine = make_engine("auto", args.threads)
    return certify_feasible(grid, network, domain.reduced(grid, args.delta), engine)


def _train(args: Namespace) -> Exit:
    require_writable(args.out)
    feasible = args.recipe == "feasible"
    if feasible:
        args.certificate = args.certificate or str(Path(args.out).with_suffix(".json"))
    elif args.certificate:
        raise InputError("only the recipe feasible writes a certificate; run certify afterwards")
    _check_outputs(args, "out", "certificate")
    grid = keeping_lower_limits(_grid(args)) if feasible else _grid(args)
    network = opfcert.train(
        grid,
        domain=_domain(args, grid),
        progress=sys.stderr.isatty(),
        **_pick(args, "recipe", "seed", "hidden", "sparsity", "samples", "epochs", "margin"),
        **_pick(args, "delta", "rounds", "threads"),
    )
    record = network.record
    with _Writes() as writes:
        writes.attempt(opfcert.save_network, network, args.out)
        gate = _gate(args, grid, network) if feasible else None
        writes.attempt(opfcert.save_certificate, gate, args.certificate)
        print(
            f"{args.out}: {network}, test MAE {record['test_mean']['mae']:.3g} %, "
            f"{record['infeasible_samples']} infeasible samples left out, {record['seconds']:.0f} s"
        )
        return Exit.OK if gate is None else report_gate(args.certificate, gate, record)


def _export(args: Namespace) -> Exit:
    _check_outputs(args, "out")
    grid = _grid(args)
    if args.load_limits:
        grid = read_load_limits(Path(args.load_limits), grid)[0]
    grid, network, _ = the_reading(args.network, grid, TieOptions.among(vars(args)))
    write_network(network, args.out, grid)
    return Exit.OK


COMMANDS = {"certify": _certify, "check": _check, "train": _train, "export": _export}


def run(args: Namespace) -> Exit:
    logging.basicConfig(format="opfcert: %(message)s")
    logging.getLogger("opfcert").setLevel("INFO" if sys.stderr.isatty() else "WARNING")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has a ν
    if args.command in COMMANDS:
        return COMMANDS[args.command](args)
    args.run(args)  # a command that the notebooks' helpers have added
    return Exit.OK
