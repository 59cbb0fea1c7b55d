"""Which of a model's several results are the dispatch."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from opfcert.errors import InputError
from opfcert.formats.networks.choices import OpenChoice
from opfcert.networks.network import Network

_DISPATCH = re.compile(r"(p_?g(en)?|gen(eration)?|dispatch)(_(mw|pu|pred))?", re.IGNORECASE)


class Results(NamedTuple):
    names: Sequence[str]  # a result without a name has its place, from 1
    chosen: list[int]

    @classmethod
    def among(cls, names: Sequence[str], stated: str | None) -> "Results":
        """Choose the stated results, or else the only one, or else the one that is named like a
        dispatch."""
        if not names:
            raise InputError("the model has no output")
        if stated is None:
            named = [k for k, name in enumerate(names) if _DISPATCH.fullmatch(name)]
            if len(names) > 1 and len(named) != 1:
                raise OpenChoice("dispatch_output", names)
            return cls(names, named or [0])
        places = {str(k + 1): k for k in range(len(names))} | {n: k for k, n in enumerate(names)}
        parts = [part.strip() for part in str(stated).split(",")]
        unknown = [part for part in parts if part not in places]
        if unknown:
            part = unknown[0]
            raise InputError(
                f"--dispatch-output names {part!r}, and the model's results are "
                f"{', '.join(names)[:200]}; give their names, or their places from 1"
            )
        return cls(names, [places[part] for part in parts])

    def noted_in(self, network: Network) -> Network:
        if len(self.names) == 1:
            return network
        chosen = ",".join(self.names[k] for k in self.chosen)
        return replace(network, record={"results": list(self.names), "dispatch_output": chosen})
