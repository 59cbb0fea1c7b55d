"""What a file leaves open: which of its weights, which order of its layers, or which result."""

from collections.abc import Sequence

from opfcert.errors import InputError

MAX_CHOICES = 24  # that are read one by one, and offered


class OpenChoice(InputError):
    """A reader raises this in place of guessing. The file is then read again with each value."""

    def __init__(self, keyword: str, values: Sequence[str]):
        self.keyword = keyword
        self.values = list(values)
        super().__init__(
            f"it can be read in too many ways; say which is meant, as in {self.option} {values[0]}"
        )

    @property
    def option(self) -> str:
        return "--" + self.keyword.replace("_", "-")
