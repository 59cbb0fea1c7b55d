"""The exit statuses of the command."""

from enum import IntEnum


class Exit(IntEnum):
    OK = 0
    VIOLATED = 1
    BAD_INPUT = 2
    UNDECIDED = 3
    FAILED = 4
    INTERRUPTED = 130


# By the verdict on a certificate's gate
OF_A_GATE = {
    None: Exit.OK,
    "proven": Exit.OK,
    "violated": Exit.VIOLATED,
    "undecided": Exit.UNDECIDED,
}
