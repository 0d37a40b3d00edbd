"""The documented names and flags keep working.

`interface.json` pins them. After a release adds some, run this file as a script to pin those too.
"""

import importlib
import inspect
import json
import re
from pathlib import Path

import typer

from codipas.cli.app import build_app

PINNED = Path(__file__).with_name("interface.json")
DOCS = Path(__file__).parents[2] / "docs"
PACKAGES = ["", "agents", "agents.rules", "envs", "runner", "analysis", "analysis.plots"]
PACKAGES += ["analysis.paper", "cli"]


def list_parameters(value):
    """Return "name kind default" for each public parameter, or None if `value` is no function."""

    def format_default(default):
        if default is inspect.Parameter.empty:
            return "required"
        return repr(default) if isinstance(default, str | int | float | None) else "…"

    if not (inspect.isfunction(value) or inspect.ismethod(value)):
        return None
    return [
        f"{parameter.name} {parameter.kind.name} {format_default(parameter.default)}"
        for parameter in inspect.signature(value).parameters.values()
        if not parameter.name.startswith("_")
    ]


def list_members(cls):
    """Return the public attribute names that `cls` has from our classes, and `__init__`."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("codipas")]
    names = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if name[0] != "_" or name == "__init__")


def is_documented(cls, name, manual):
    member = getattr(cls, name, None)
    has_docstring = (callable(member) or hasattr(member, "__get__")) and member.__doc__
    text = manual + "".join(base.__doc__ or "" for base in cls.__mro__)
    return name == "__init__" or has_docstring or re.search(rf"(^ +|, |[.`]){name}\b", text, re.M)


def collect_names(manual=None):
    """Map each exported name and member to its parameters. A `manual` selects documented ones."""
    names = {}
    for package in PACKAGES:
        module = importlib.import_module(f"codipas.{package}".rstrip("."))
        for name in module.__all__:
            value, path = getattr(module, name), f"{package}.{name}"
            names[path] = list_parameters(value)
            # The top level re-exports the packages' classes, whose members are listed there.
            for member in list_members(value) if package and inspect.isclass(value) else ():
                if manual is None or is_documented(value, member, manual):
                    names[f"{path}.{member}"] = list_parameters(getattr(value, member, None))
    return names


def collect_flags():
    """Map each command to its arguments and flags, with their defaults."""
    top = typer.main.get_command(build_app())
    return {
        name: {flag: repr(p.default) for p in command.params for flag in p.opts + p.secondary_opts}
        for name, command in {"": top, **top.commands}.items()
    }


def test_every_documented_name_takes_the_arguments_that_it_took():
    pinned, current = json.loads(PINNED.read_text("utf-8"))["names"], collect_names()
    assert set(pinned) - set(current) == set()
    for path, parameters in pinned.items():
        if parameters is None:
            continue
        old, new = ([text.split(" ", 2) for text in texts] for texts in (parameters, current[path]))
        defaults = {name: default for name, _, default in new}
        for index, (name, kind, default) in enumerate(old):
            assert name in defaults, f"{path} lost {name}"
            assert default in ("required", defaults[name]), f"{path} changed {name}'s default"
            if kind.startswith("POSITIONAL"):
                assert new[index][:2] == [name, kind], f"{path} moved {name}"
        required = {n for n, kind, default in new if default == "required" and "VAR" not in kind}
        assert required <= {name for name, _, _ in old}, f"{path} needs new arguments"


def test_every_command_takes_the_flags_that_it_took():
    current = collect_flags()
    for command, flags in json.loads(PINNED.read_text("utf-8"))["flags"].items():
        assert {flag: current[command].get(flag) for flag in flags} == flags


if __name__ == "__main__":
    pages = "\n".join(page.read_text("utf-8") for page in DOCS.rglob("*.md"))
    interface = {"names": collect_names(pages), "flags": collect_flags()}
    PINNED.write_text(json.dumps(interface, indent=1, ensure_ascii=False) + "\n", "utf-8")
