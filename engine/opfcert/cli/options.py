"""The command line's options."""

import argparse
from importlib.metadata import entry_points
from typing import NoReturn

import opfcert
from opfcert.errors import InputError
from opfcert.formats.grids.conventions import MODELS
from opfcert.learning.recipes import RECIPES
from opfcert.networks.network import LAYOUTS, OUTPUT_SCALINGS, SCALINGS
from opfcert.networks.repairs import REPAIRS
from opfcert.search.engine import SOLVERS
from opfcert.verify.ac.metrics import AC_METRICS
from opfcert.verify.metrics import METRICS
from opfcert.verify.settings import METHODS, OUTAGE_RATINGS

Parser = argparse.ArgumentParser


class _OneLineParser(Parser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _requirements(text: str) -> list[tuple[str, float]]:
    try:
        pairs = [part.split("=") for part in text.split(",")]
        return [(metric.strip(), float(limit)) for metric, limit in pairs]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form gen=50,line=20") from None


def _sizes(text: str) -> list[int]:
    try:
        return [int(size) for size in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form 50,50,50") from None


def _picture(text: str) -> str:
    if not text.lower().endswith((".png", ".pdf", ".svg")):
        raise argparse.ArgumentTypeError(f"{text!r} does not end in .png, .pdf or .svg")
    return text


def _add_case(parser: Parser) -> None:
    parser.add_argument(
        "case",
        metavar="CASE",
        help="case39, a PGLib name, or a .m, .mat, .py or .json file",
    )
    add = parser.add_argument_group("grid").add_argument
    add("--paper-conventions", action="store_true", help="simplify the case as the paper does")
    add("--linear-costs", action="store_true", help="drop the non-linear part of the costs")
    add("--slack", type=int, metavar="ROW", help="the generator that balances; rows count from 1")
    add("--model", choices=MODELS, help="default: dc, but for a file of PowerModels or PGLearn")


def _add_network(parser: Parser) -> None:
    parser.add_argument(
        "network",
        metavar="NETWORK",
        help=".npz, .onnx, .keras, .h5, .pt, .pth, .ckpt, .safetensors or CSV folder",
    )
    add = parser.add_argument_group("how the network is tied to the grid").add_argument
    add("--inputs", choices=SCALINGS, help="unit: 0 at 60 %% and 1 at 100 %% of each load")
    add(
        "--outputs",
        choices=OUTPUT_SCALINGS,
        help="unit: a share of PMAX; range: 0 at PMIN, 1 at PMAX",
    )
    add("--unit-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="in place of 0.6 1.0")
    add(
        "--output-generators",
        metavar="WHICH",
        help=f"what the first outputs are: {', '.join(LAYOUTS)}, or rows such as 2,3",
    )
    add("--input-buses", metavar="WHICH", help="what the inputs are: loads, all, or such as 5,7,9")
    add(
        "--input-scaler",
        metavar="FILE",
        help="CSV or .npz: mean,std or min,max or offset,factor, in the unit of --inputs",
    )
    add("--output-scaler", metavar="FILE", help="the same for the outputs")
    add(
        "--activations",
        metavar="LIST",
        help="for a file of weights, one a layer: relu, leaky:0.01, clamp:0:1, sigmoid, tanh, none",
    )
    add(
        "--voltage-outputs",
        metavar="WHICH",
        help="whose |V| in p.u. follows the dispatch: none, all, others, or rows such as 2,3",
    )
    add("--output-layout", metavar="BLOCKS", help="all outputs, such as pg,qg,vm:buses,va:buses")
    add("--weights", metavar="KEY", help="of several sets of weights in a checkpoint")
    add("--layer-order", metavar="LIST", help="the names of a file's layers, in the order of use")
    add("--clamps", metavar="CSV", help="columns lower and upper: your code clamps each output")
    add("--repair", choices=REPAIRS, help="a last step that makes the outputs meet the demand")
    add("--dispatch-output", metavar="WHICH", help="of several results: by name, or place from 1")


def _add_domain(parser: Parser) -> None:
    add = parser.add_argument_group("load domain (default: --load-range 0.6 1.0)").add_argument
    add("--load-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="shares of each load")
    add("--load-noise", type=float, metavar="E", help="one share for all loads, and each ± E of it")
    add("--load-limits", metavar="CSV", help="columns bus, lower_mw and upper_mw")
    add("--polytope", metavar="CSV", help="A p ≤ b: a column for each bus, and one titled limit")
    add("--load-history", metavar="FILE", help="past loads in MW: the domain holds each row")
    add("--history-margin", type=float, metavar="SHARE", help="of its range, beyond each face")
    add("--max-total-load", type=float, metavar="MW", help="a cap on the sum of the loads")


def _add_effort(parser: Parser, solver: str | None, solver_help: str) -> None:
    add = parser.add_argument
    add("--solver", choices=SOLVERS, default=solver, help=solver_help)
    add("--time-limit", type=float, metavar="S", help="seconds for each metric")
    add("--threads", type=int, metavar="N", help="default: all cores, up to 8")


def _add_require(parser: Parser, example: str, text: str) -> None:
    parser.add_argument(
        "--require", type=_requirements, action="extend", metavar=example, help=text
    )


def _add_certify(parser: Parser) -> None:
    _add_case(parser)
    _add_network(parser)
    _add_domain(parser)
    _add_effort(parser, "auto", "auto: the built-in search, and a MILP solver where it needs one")
    add = parser.add_argument
    add(
        "--metrics",
        metavar="LIST",
        help=f"any of {','.join(METRICS)} (default: the paper's four); "
        f"with --model ac, of {','.join(AC_METRICS)} (default: all)",
    )
    add(
        "--gap",
        type=float,
        default=0.0,
        metavar="G",
        help="stop at this relative width of a bracket",
    )
    add("--delta", type=float, default=0.0, metavar="D", help="shrink the domain, as in Figure 2")
    add("--outages", metavar="all|ROWS", help="for outage: the lines that may be lost, such as 3,7")
    add("--outage-rating", choices=OUTAGE_RATINGS, default="a", help="the ratings after an outage")
    add("--method", choices=METHODS, default="regions", help="for dist and opt; kkt is the paper's")
    add("--big-m", type=float, metavar="M", help="guess the constant of (33)-(36); UNSOUND")
    add("--fix-sampled-relus", action="store_true", help="the paper's shortcut; UNSOUND")
    add("--per-element", action="store_true", help="each broken limit, and what drives it")
    _add_require(
        parser, "gen=50,line=20", "a gate: exit 0 if proven, 1 if violated, 3 if undecided"
    )
    add(
        "--largest-domain", action="store_true", help="find the least δ at which the gate is proven"
    )
    add(
        "--float64",
        action="store_true",
        help="you run the model in float64, so no gate counts float32",
    )
    add("--examples", metavar="FILE", help="loads, and the dispatch that your own code gives")
    add("--cache", metavar="DIR", help="keep critical regions here for later runs")
    add("--json", action="store_true", help="print the certificate as JSON, and nothing else")
    add("--out", metavar="FILE", help="write the certificate as JSON")
    add("--proof", metavar="FILE.npz", help="write a proof that checker/check_proof.py checks")
    add("--witness-csv", metavar="FILE", help="write the worst loads by bus number")
    add("--plot", type=_picture, metavar="FILE", help="draw the grid at the worst load")


def _add_training(parser: Parser, sparsity: str, epochs: str) -> None:
    """What `train` and `harden` share."""
    _add_domain(parser)
    add = parser.add_argument
    add("--delta", type=float, default=0.0, metavar="D", help="shrink the domain, as in Figure 2")
    add("--data", metavar="FILE", help="your own loads, with or without dispatches, to learn too")
    add("--seed", type=int, default=0, metavar="N")
    add("--sparsity", type=float, metavar="SHARE", help=f"of zero weights (default: {sparsity})")
    add("--samples", type=int, metavar="N", help="default: up to 100000; for the AC model 4000")
    add("--epochs", type=int, metavar="N", help=f"default: {epochs}")
    add("--rounds", type=int, metavar="N", help="of training and proving, at most (default: 30)")
    add("--threads", type=int, metavar="N", help="for proofs and AC labels (default: all, up to 8)")
    add("--certificate", metavar="FILE", help="of the gate (default: beside the network, .json)")


def _add_train(parser: Parser) -> None:
    _add_case(parser)
    add = parser.add_argument
    add("--recipe", choices=RECIPES, default="paper", help="default: paper; feasible has rounds")
    add("--out", required=True, metavar="FILE", help=".npz, or .onnx in MW")
    add("--hidden", type=_sizes, metavar="50,50,50", help="neurons in each hidden layer")
    add("--margin", type=float, metavar="SHARE", help="train on a domain this much wider")
    _add_training(parser, "0.8", "250 for paper, and else 120")


def _add_harden(parser: Parser) -> None:
    _add_case(parser)
    _add_network(parser)
    add = parser.add_argument
    _add_require(parser, "gen=0,line=0", "the gate (default: no limit may break)")
    add("--out", required=True, metavar="FILE", help=".onnx, .npz, .safetensors or .pt")
    add("--proof", metavar="FILE.npz", help="of the gate (default: beside the network, .proof.npz)")
    add("--examples", metavar="FILE", help="loads, and the dispatch that your own code gives")
    _add_training(parser, "what lets the proofs close", "120")


def _add_check(parser: Parser) -> None:
    parser.add_argument("certificate", metavar="CERTIFICATE")
    _add_case(parser)
    _add_network(parser)
    _add_effort(parser, None, "prove the upper bounds again with this solver")
    parser.add_argument("--proof", metavar="FILE.npz", help="check this proof of the upper bounds")


def _add_export(parser: Parser) -> None:
    _add_case(parser)
    _add_network(parser)
    parser.add_argument("--load-limits", metavar="CSV", help="its buses all become inputs")
    parser.add_argument("--out", required=True, metavar="FILE", help=".onnx in MW, or .npz")


def _needs_the_notebooks(_: object) -> NoReturn:
    raise InputError(
        "reproduce needs the notebooks, and this is the light install; in a clone of opfcert, "
        "run `pip uninstall opfcert-engine` and then `pip install .`"
    )


def _add_reproduce(parser: Parser) -> None:
    """The full distribution registers this command. The engine alone has no study to run."""
    for command in entry_points(group="opfcert.commands", name="reproduce"):
        command.load()(parser)
    if parser.get_default("run") is None:
        parser.prefix_chars = "+"  # so that any options count as plain words
        parser.add_argument("words", nargs="*", help=argparse.SUPPRESS)
        parser.set_defaults(run=_needs_the_notebooks)


def build_parser() -> Parser:
    # Without abbreviations, a new option can never change what an old command line means.
    parser = _OneLineParser(
        prog="opfcert", description=opfcert.__doc__.splitlines()[0], allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"opfcert {opfcert.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, fill, text in (
        ("certify", _add_certify, "prove the worst case of a network"),
        ("check", _add_check, "check a certificate"),
        ("train", _add_train, "train a network"),
        ("harden", _add_harden, "train your own network until it is proven to keep its limits"),
        ("export", _add_export, "save a network as ONNX, or in opfcert's own format"),
        ("reproduce", _add_reproduce, "run the study and the notebooks"),
    ):
        fill(commands.add_parser(name, help=text, description=text, allow_abbrev=False))
    return parser
