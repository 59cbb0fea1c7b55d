"""Ctrl-C ends a proof as its time limit would, so that the bracket so far is not lost."""

import signal
import threading
from collections.abc import Callable
from dataclasses import replace

from opfcert.certificates.record import Certificate
from opfcert.clock import Clock

WARNING = "The proof was interrupted. Each bracket holds, but a longer run may narrow it."


class Interrupted(KeyboardInterrupt):
    """Ctrl-C has ended `certify`. Its `certificate` has what was proven until then."""

    def __init__(self, certificate: Certificate):
        super().__init__(certificate)
        self.certificate = certificate


def interruptible(certify: Callable[[Clock], Certificate]) -> Certificate:
    """A second Ctrl-C ends it at once. A program that handles the signal itself is left alone."""
    clock = Clock()
    usual = signal.default_int_handler
    on_main = threading.current_thread() is threading.main_thread()
    if not on_main or signal.getsignal(signal.SIGINT) is not usual:
        return certify(clock)

    def stop(*_: object) -> None:
        signal.signal(signal.SIGINT, usual)
        clock.stop()

    signal.signal(signal.SIGINT, stop)
    try:
        certificate = certify(clock)
    finally:
        signal.signal(signal.SIGINT, usual)
    if clock.expired:
        raise Interrupted(replace(certificate, warnings=[*certificate.warnings, WARNING]))
    return certificate
