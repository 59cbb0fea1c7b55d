"""What a certification found, as objects and as JSON data."""

import html
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from opfcert.certificates.display import (
    about_largest_domain,
    guarantee_tables,
    html_table,
    text_table,
)
from opfcert.formats.archives import FORMAT
from opfcert.power.domain import Domain
from opfcert.power.physics import PHYSICS
from opfcert.verify.guarantee import Guarantee
from opfcert.verify.settings import PAPER_METRICS, Settings

_NEEDED = {
    "grid": ("name", "fingerprint", "load_buses", "linear_costs"),
    "network": ("fingerprint", "inputs", "outputs", "unit_range"),
    "solver": ("name",),
    "settings": ("big_m", "fix_sampled_relus", "require"),
}
_OF_POWER_FLOW = ("exists", "unsolved_mw", "unsolved_mvar")


def _with_uppers(
    guarantee: Mapping[str, Any], old: float | None, new: float | None
) -> dict[str, Any]:
    """JSON has no infinity, so an upper end that is missing stands there as null."""

    def changed(entry: Mapping[str, Any]) -> dict[str, Any]:
        return {**entry, "upper": new if entry["upper"] == old else entry["upper"]}

    history = [[new if x == old else x for x in row] for row in guarantee.get("history", ())]
    return changed(guarantee) | {
        "history": history,
        "elements": [*map(changed, guarantee.get("elements", ()))],
    }


def json_text(data: Mapping[str, Any]) -> str:
    """Indented, with each list of numbers on one line."""
    text = json.dumps(data, indent=1, allow_nan=False)
    return re.sub(r"\[\n[-+\d\s.,e]*\]", lambda found: "".join(found.group().split()), text)


@dataclass(frozen=True, repr=False)
class Certificate:
    guarantees: Mapping[str, Guarantee]
    grid: Mapping[str, Any]
    network: Mapping[str, Any]
    domain: Mapping[str, Any]
    conventions: str
    assumptions: Sequence[str]
    solver: Mapping[str, Any]
    settings: Mapping[str, Any]
    statistics: Mapping[str, Any]
    warnings: Sequence[str] = ()
    # What a file says of the values that are properties here. Only `check` looks at it.
    stated: Mapping[str, Any] = field(default_factory=dict, compare=False)
    version: str | None = None  # of the opfcert that made it; those before 0.3 do not say
    power_flow: Mapping[str, Any] | None = None  # on the AC grid: whether it has solutions
    largest_domain: Mapping[str, Any] | None = None  # its δ, and a witness outside it

    @property
    def model(self) -> str:
        return str(self.grid.get("model", "dc"))

    @property
    def sound(self) -> bool:
        return all(guarantee.sound for guarantee in self.guarantees.values())

    @property
    def gate(self) -> str | None:
        """The worst verdict of all its requirements, if it has any."""
        verdicts = {guarantee.verdict for guarantee in self.guarantees.values()}
        return next((v for v in ("violated", "undecided", "proven") if v in verdicts), None)

    @property
    def asked(self) -> Settings:
        """The settings that say what a metric means, such as the outages."""
        outages = self.settings.get("outages")
        rating = self.settings.get("outage_rating", "a")
        return Settings(
            tuple(self.guarantees), outages=outages and tuple(outages), outage_rating=rating
        )

    def __getitem__(self, metric: str) -> Guarantee:
        return self.guarantees[metric]

    @property
    def _format(self) -> int:
        """A reader of an older one would pass over these parts, and check another claim."""
        if "angle" in self.guarantees or self.network.get("output_layout"):
            return 4
        of_format_3 = (
            {"noise", "added_buses"} & set(self.domain),
            self.network.get("repair"),
            self.network.get("voltage_outputs"),
            set(self.guarantees) - set(PAPER_METRICS),
            self.model != "dc",
        )
        return 3 if any(of_format_3) else FORMAT

    def to_dict(self) -> dict[str, Any]:
        data = asdict(self)
        del data["stated"]
        for key in ("power_flow", "largest_domain"):
            if data[key] is None:
                del data[key]
        for metric, guarantee in self.guarantees.items():
            own = data["guarantees"][metric] | {"verdict": guarantee.verdict}
            for key in ("witness_mvar", "rounding", "drivers"):
                if own[key] is None:
                    del own[key]
            data["guarantees"][metric] = _with_uppers(own, math.inf, None)
        return {"format": self._format, "sound": self.sound, **data}

    def to_json(self) -> str:
        return json_text(self.to_dict())

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Certificate":
        def known(kind: Any, values: Mapping[str, Any]) -> dict[str, Any]:
            return {f.name: values[f.name] for f in fields(kind) if f.name in values}

        on_ac = data["grid"].get("model") == "ac"
        no_bound = math.inf if on_ac else math.nan
        given = {m: _with_uppers(g, None, no_bound) for m, g in data["guarantees"].items()}
        guarantees = {m: Guarantee(**known(Guarantee, g)) for m, g in given.items()}
        stated = {m: g["verdict"] for m, g in data["guarantees"].items() if "verdict" in g}
        stated |= {"sound": data["sound"]} if "sound" in data else {}
        certificate = cls(**known(cls, {**data, "guarantees": guarantees, "stated": stated}))
        for section, keys in (_NEEDED | ({"power_flow": _OF_POWER_FLOW} if on_ac else {})).items():
            missing = set(keys) - set(data[section])
            if missing:
                raise KeyError(f"{section} lacks {', '.join(sorted(missing))}")
        if certificate.model not in PHYSICS:
            raise ValueError(f"the model {certificate.model!r} is unknown")
        Domain.from_dict(data["domain"])
        for guarantee in guarantees.values():
            numbers = [guarantee.required or 0.0, *guarantee.witness_mw]
            for entry in (vars(guarantee), *guarantee.elements):
                numbers += [entry["lower"], 0.0 if entry["upper"] == no_bound else entry["upper"]]
                numbers += [*(entry["witness_mw"] or ()), *(entry.get("witness_mvar") or ())]
            if not all(isinstance(number, int | float) for number in numbers):
                raise ValueError("a bound or a witness is not a number")
            if not np.isfinite(numbers).all():
                raise ValueError("a bound or a witness is not finite")
        if not guarantees or not guarantee_tables(guarantees):
            raise ValueError("there is no guarantee")
        about_largest_domain(certificate.largest_domain, guarantees)  # fails on a damaged one
        return certificate

    @property
    def title(self) -> str:
        return f"{self.grid['name']}: {self.domain['description']}"

    def __repr__(self) -> str:
        notes = [f"warning: {text}" for text in self.warnings]
        notes += ["Assumptions", *(f"- {text}" for text in self.assumptions)]
        tables = map(text_table, guarantee_tables(self.guarantees))
        largest = about_largest_domain(self.largest_domain, self.guarantees)
        return "\n\n".join([self.title, *tables, *largest, "\n".join(notes)])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(text)}</li>" for text in self.assumptions)
        largest = about_largest_domain(self.largest_domain, self.guarantees)
        return "".join(
            [
                "<div class='mathjax_ignore tex2jax_ignore'>",  # a $ here is money, not math
                f"<p>{html.escape(self.title)}</p>",
                *map(html_table, guarantee_tables(self.guarantees)),
                *(f"<p>{html.escape(text)}</p>" for text in largest),
                *(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings),
                f"<details><summary>Assumptions</summary><ul>{items}</ul></details></div>",
            ]
        )
