"""What each command does, and its exit status."""

import io
import itertools
import logging
import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import opfcert
from opfcert.certificates.proof_files import Unsaved
from opfcert.certificates.subjects import certified_grid, certified_network
from opfcert.cli.arguments import GRID_OPTIONS, domain_of, gate_of, grid_of, pick, require_outputs
from opfcert.cli.status import OF_A_GATE, Exit
from opfcert.cli.training import harden, train
from opfcert.errors import InputError
from opfcert.formats.choosing import the_reading
from opfcert.formats.domains import read_load_limits
from opfcert.formats.files import write_atomic
from opfcert.formats.networks import TieOptions, write_network


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        print(f"opfcert: warning: {warning}", file=sys.stderr)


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
    require_outputs(args, args.out, args.witness_csv, args.plot, args.proof)
    if args.plot:
        import_module("matplotlib")  # if it is missing, say so before the work
    grid = grid_of(args)
    domain = domain_of(args, grid)
    writes = _Writes()
    try:
        certificate = opfcert.certify(
            grid,
            args.network,
            domain=domain,
            **vars(TieOptions.among(vars(args))),
            require=gate_of(args),
            **pick(args, "metrics", "solver", "delta", "time_limit", "fix_sampled_relus", "method"),
            **pick(args, "big_m", "per_element", "threads", "cache", "gap", "examples"),
            **pick(args, "outages", "outage_rating", "float64", "proof", "largest_domain"),
        )
        status = OF_A_GATE[certificate.gate]
    except Unsaved as unsaved:
        certificate = unsaved.certificate
        status = OF_A_GATE[certificate.gate]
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

    def save_witnesses(certificate: opfcert.Certificate, path: str) -> None:
        subjects = (grid, args.network) if args.per_element else ()
        opfcert.save_witnesses(certificate, path, *subjects)

    with writes:
        writes.attempt(opfcert.save_certificate, certificate, args.out)
        writes.attempt(save_witnesses, certificate, args.witness_csv)
        writes.attempt(save_plot, certificate, args.plot)
        print(certificate.to_json() if args.json else certificate)
        _warn(certificate.warnings)
    return status


def _check(args: Namespace) -> Exit:
    certificate = opfcert.load_certificate(args.certificate)
    grid = certified_grid(certificate, args.case, **pick(args, *GRID_OPTIONS))
    network = certified_network(certificate, args.network, grid, TieOptions.among(vars(args)))
    effort = pick(args, "solver", "time_limit", "threads", "proof")
    result = opfcert.check(certificate, grid, network, **effort)
    print(result)
    return {"ok": Exit.OK, "failed": Exit.VIOLATED, "undecided": Exit.UNDECIDED}[result.status]


def _export(args: Namespace) -> Exit:
    require_outputs(args, args.out)
    grid = grid_of(args)
    if args.load_limits:
        grid = read_load_limits(Path(args.load_limits), grid)[0]
    grid, network, _ = the_reading(args.network, grid, TieOptions.among(vars(args)))
    write_network(network, args.out, grid)
    return Exit.OK


COMMANDS = {
    "certify": _certify,
    "check": _check,
    "train": train,
    "harden": harden,
    "export": _export,
}


def run(args: Namespace) -> Exit:
    logging.basicConfig(format="opfcert: %(message)s")
    logging.getLogger("opfcert").setLevel("INFO" if sys.stderr.isatty() else "WARNING")
    logging.getLogger("opfcert.rounds").setLevel("INFO")  # a long run shows them in a log file too
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has a ν
    if args.command in COMMANDS:
        return COMMANDS[args.command](args)
    args.run(args)  # a command that the notebooks' helpers have added
    return Exit.OK
