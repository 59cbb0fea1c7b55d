"""The `opfcert` command."""

from opfcert.cli.commands import main

__all__ = ["main"]
