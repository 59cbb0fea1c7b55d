"""The options of `opfcert reproduce`. pyproject.toml registers them with the engine's command."""

from argparse import ArgumentParser, Namespace

from opfcert.study.profiles import PROFILES


def _run(args: Namespace) -> None:
    from opfcert.report.reproduce import reproduce  # imports pandas and Matplotlib, which is slow

    reproduce(args.profile, args.out, args.jobs, args.fresh, args.scheduler)


def add_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--profile", choices=PROFILES, default="quick", help="default: quick")
    add("--out", metavar="DIR", help="default: results/PROFILE")
    add("--jobs", type=int, metavar="N", help="local processes (default: all cores)")
    add("--fresh", action="store_true", help="recompute what is stored")
    add("--scheduler", metavar="tcp://HOST:PORT", help="run the jobs on this Dask cluster")
    parser.set_defaults(run=_run)
