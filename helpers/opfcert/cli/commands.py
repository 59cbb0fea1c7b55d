"""What each command does, and its exit status."""

import io
import logging
import os
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any

import opfcert
from opfcert.cli.options import build_parser
from opfcert.errors import InputError, JobError, SolverError
from opfcert.formats.networks import require_writable


class Exit(IntEnum):
    OK = 0
    VIOLATED = 1
    BAD_INPUT = 2
    UNDECIDED = 3
    FAILED = 4
    INTERRUPTED = 130


def _grid(args: Namespace) -> opfcert.Grid:
    options = {"paper_conventions": args.paper_conventions, "linear_costs": args.linear_costs}
    return opfcert.load_case(args.case, **options)


def _network(args: Namespace, grid: opfcert.Grid | None) -> opfcert.Network:
    scaling = _pick(args, "inputs", "outputs", "unit_range")
    return opfcert.load_network(args.network, grid, **scaling)


def _domain(args: Namespace, grid: opfcert.Grid) -> opfcert.Domain:
    options = _pick(args, "load_range", "load_limits", "polytope", "max_total_load")
    return opfcert.load_domain(grid, **options)


def _pick(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def _check_outputs(args: Namespace, *names: str) -> None:
    """Fail before the work and not after it, and never write over an input."""
    given = (getattr(args, name, None) for name in ("case", "network", "load_limits", "polytope"))
    taken = {Path(path).resolve() for path in given if path}
    for path in (Path(text).resolve() for text in _pick(args, *names).values() if text):
        folder = next(parent for parent in path.parents if parent.exists())
        if path in taken:
            raise InputError(f"{path} is named twice; writing it would lose what it holds")
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"{path} cannot be written as a file")
        taken.add(path)


def _certify(args: Namespace) -> Exit:
    _check_outputs(args, "out", "witness_csv")
    grid = _grid(args)
    require = dict(sorted(args.require or [], key=lambda pair: -pair[1]))  # the strictest counts
    certificate = opfcert.certify(
        grid,
        _network(args, grid),
        domain=_domain(args, grid),
        require={metric: require[metric] for metric, _ in args.require or []},
        **_pick(args, "metrics", "solver", "delta", "time_limit", "fix_sampled_relus", "method"),
        **_pick(args, "big_m", "per_element", "threads", "cache", "gap"),
    )
    print(certificate.to_json() if args.json else certificate)
    for warning in certificate.warnings:
        print(f"opfcert: warning: {warning}", file=sys.stderr)
    if args.out:
        opfcert.save_certificate(certificate, args.out)
    if args.witness_csv:
        opfcert.save_witnesses(certificate, args.witness_csv)
    verdicts = {guarantee.verdict for guarantee in certificate.guarantees.values()}
    if "violated" in verdicts:
        return Exit.VIOLATED
    return Exit.UNDECIDED if "undecided" in verdicts else Exit.OK


def _check(args: Namespace) -> Exit:
    certificate = opfcert.load_certificate(args.certificate)
    # The certificate says how the two files were read, so those options need not be repeated.
    args.paper_conventions |= certificate.conventions == "paper"
    args.linear_costs |= certificate.grid["linear_costs"]
    stated = certificate.network
    if stated["inputs"] != "stored" and Path(args.network).suffix.lower() != ".npz":
        args.inputs, args.outputs = (
            args.inputs or stated["inputs"],
            args.outputs or stated["outputs"],
        )
        args.unit_range = args.unit_range or (
            stated["unit_range"] if args.inputs == "unit" else None
        )
    effort = _pick(args, "solver", "time_limit", "threads")
    result = opfcert.check(certificate, _grid(args), _network(args, None), **effort)
    print(result)
    return {"ok": Exit.OK, "failed": Exit.VIOLATED, "undecided": Exit.UNDECIDED}[result.status]


def _train(args: Namespace) -> Exit:
    require_writable(args.out)
    _check_outputs(args, "out")
    grid = _grid(args)
    options = _pick(args, "recipe", "seed", "hidden", "sparsity", "samples", "epochs", "margin")
    network = opfcert.train(
        grid, domain=_domain(args, grid), progress=sys.stderr.isatty(), **options
    )
    opfcert.save_network(network, args.out)
    record = network.record
    print(
        f"{args.out}: {network}, test MAE {record['test_mean']['mae']:.3g} %, "
        f"{record['infeasible_samples']} infeasible samples left out, {record['seconds']:.0f} s"
    )
    return Exit.OK


def _export(args: Namespace) -> Exit:
    _check_outputs(args, "out")
    grid = _grid(args)
    opfcert.save_network(_network(args, grid), args.out, grid)
    return Exit.OK


def _reproduce(args: Namespace) -> Exit:
    from opfcert.cli.reproduce import reproduce  # imports pandas and matplotlib

    reproduce(args.profile, args.out, args.jobs, args.fresh, args.scheduler)
    return Exit.OK


COMMANDS = {
    "certify": _certify,
    "check": _check,
    "train": _train,
    "export": _export,
    "reproduce": _reproduce,
}


def main(argv: Sequence[str] | None = None) -> int:
    logging.basicConfig(format="opfcert: %(message)s")
    logging.getLogger("opfcert").setLevel("INFO" if sys.stderr.isatty() else "WARNING")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has a ν
    try:
        args = build_parser().parse_args(argv)
        return COMMANDS[args.command](args)
    except (InputError, SolverError, JobError, OSError) as error:
        print(f"opfcert: error: {' '.join(str(error).split())}", file=sys.stderr)
        return Exit.BAD_INPUT if isinstance(error, InputError | OSError) else Exit.FAILED
    except KeyboardInterrupt:
        return Exit.INTERRUPTED
    except Exception:  # Python's own status would be 1, which a gate reads as "violated"
        traceback.print_exc()
        return Exit.FAILED
