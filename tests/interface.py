"""What a program can rely on, read from the opfcert that is installed.

`tests/data/released/interface.json` is what this gave for the latest release.
"""

import argparse
import inspect

import opfcert
import tiny
from opfcert.cli.options import build_parser


def _parameters(function):
    each = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in each]


def signatures():
    """Of each function, and of the one class that a user calls."""
    public = {name: getattr(opfcert, name) for name in opfcert.__all__}
    called = [name for name, value in public.items() if inspect.isfunction(value)] + ["Network"]
    return {name: _parameters(public[name]) for name in called}


def options():
    """For each command and option, its choices and how many values it takes."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {"choices": sorted(action.choices or ()), "values": action.nargs}
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings
    }


def key_paths(data, path=""):
    if isinstance(data, list):
        return {found for item in data for found in key_paths(item, f"{path}[]")}
    items = data.items() if isinstance(data, dict) else ()
    return {path, *(found for key, value in items for found in key_paths(value, f"{path}.{key}"))}


def certificate_keys():
    scaler = {"offset": [0.0], "factor": [1.0]}
    given = {"metrics": "gen,line,dist,opt", "per_element": True, "require": {"line": 6}}
    given |= {"input_scaler": scaler, "output_scaler": scaler}
    return sorted(key_paths(opfcert.certify(tiny.two_bus(), tiny.two_neurons(), **given).to_dict()))
