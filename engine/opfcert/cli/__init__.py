"""The `opfcert` command, and its exit statuses. No failure may end with 0, 1 or 3."""

import _thread
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from opfcert.cli.status import Exit
from opfcert.errors import InputError, JobError, SolverError
from opfcert.extras import not_installed

__all__ = ["main"]


def _say(text: str) -> None:
    with suppress(Exception):  # standard error may be closed or full
        sys.stderr.write(text)


@contextmanager
def _no_lost_ctrl_c() -> Iterator[None]:
    """Python drops an exception in a callback from C, such as that by which Numba loads its cache.

    A Ctrl-C that is lost there comes again, once the callback has had time to return.
    """
    usual = sys.unraisablehook

    def hook(lost: "sys.UnraisableHookArgs") -> None:
        if issubclass(lost.exc_type, KeyboardInterrupt):
            threading.Timer(0.01, _thread.interrupt_main).start()
        else:
            usual(lost)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual


def main(argv: Sequence[str] | None = None) -> int:
    parsing = False
    try:
        from opfcert.cli import commands, options  # here, where a broken library is caught

        parsing = True
        args = options.build_parser().parse_args(argv)
        parsing = False
        with _no_lost_ctrl_c():
            return commands.run(args)
    except (InputError, SolverError, JobError, OSError) as error:
        _say(f"opfcert: error: {' '.join(str(error).split())}\n")
        return Exit.BAD_INPUT if isinstance(error, InputError | OSError) else Exit.FAILED
    except ModuleNotFoundError as error:
        _say(
            f"opfcert: error: {not_installed(error.name)}\n"
            if error.name and "." not in error.name
            else traceback.format_exc()  # the package is there, but a part of it is not
        )
        return Exit.FAILED
    except KeyboardInterrupt:
        return Exit.INTERRUPTED
    except BaseException as error:  # Python's own status would be 1, which means "violated"
        if parsing and isinstance(error, SystemExit):  # after --help or --version
            raise
        _say(traceback.format_exc())
        return Exit.FAILED
