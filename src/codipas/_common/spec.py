"""Reads `name,setting=value,…`, the text form of an agent or a built-in game."""

import ast
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias, TypeVar

from . import checks

T = TypeVar("T")
Calls: TypeAlias = Mapping[str, Callable[..., Any]]

# From Python 3.14, reading annotations evaluates them, and they may name a TYPE_CHECKING import.
UNEVALUATED: dict[str, Any] = {}
if sys.version_info >= (3, 14):
    from annotationlib import Format

    UNEVALUATED["annotation_format"] = Format.FORWARDREF


class SettingError(ValueError, TypeError):
    """A setting does not exist. This is a TypeError too, as Python's own would be."""


def plain(name: str) -> str:
    """Drop a name's case and separators, so that `Sqrt-Log` finds `sqrt_log`."""
    return name.strip().lower().replace("_", "").replace("-", "")


def find(name: str, table: Mapping[str, T]) -> T | None:
    return next((value for key, value in table.items() if plain(key) == plain(name)), None)


def split(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and parts[-1].rstrip().endswith(tuple("=([{,")):
            quote = character
        elif character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if character == "," and depth == 0 and not quote:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def parse(text: str, schedules: Calls | None = None) -> tuple[str, dict[str, Any]]:
    """Return the name and the settings. A setting that ends in `_rate` may name a schedule."""
    name, *assignments = split(text)
    settings = {}
    for assignment in assignments:
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not (key and equals and value):
            raise ValueError(f"expected setting=value in {text!r}, not {assignment!r}")
        if key in settings:
            raise ValueError(f"{key} is set twice in {text!r}")
        settings[key] = parse_value(value, schedules if key.endswith("_rate") else None)
    return name, settings


def parse_value(text: str, schedules: Calls | None = None) -> Any:
    """Read a literal, a fraction, a list of those or a schedule. Anything else stays text."""
    try:
        node = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return text
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    schedule = find(call.func.id, schedules or {}) if isinstance(call.func, ast.Name) else None
    try:
        if schedule is None:
            return literal(node)
        arguments = [literal(argument) for argument in call.args]
        keywords = {str(keyword.arg): literal(keyword.value) for keyword in call.keywords}
    except (ValueError, TypeError, ArithmeticError):
        return {"true": True, "false": False, "none": None}.get(text, text)
    return build(schedule, keywords, *arguments)


def literal(node: ast.expr) -> Any:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        return literal(node.left) / literal(node.right)
    if isinstance(node, ast.List):
        return [literal(element) for element in node.elts]
    return ast.literal_eval(node)


def signature_of(factory: Any, *, follow_wrapped: bool = True) -> inspect.Signature:
    """Use this for users' code, in place of `inspect.signature`. It needs no annotation to resolve.

    For a class it reads `__init__`, even if `__new__` takes any arguments.
    """
    if not isinstance(factory, type) or factory.__new__ is object.__new__:  # type: ignore[comparison-overlap]
        return inspect.signature(factory, follow_wrapped=follow_wrapped, **UNEVALUATED)
    if factory.__init__ is object.__init__:  # type: ignore[misc]
        return inspect.Signature()
    signature = signature_of(factory.__init__)  # type: ignore[misc]
    return signature.replace(parameters=list(signature.parameters.values())[1:])


def annotations_of(kind: type) -> dict[str, Any]:
    """Return a class's own annotations, whether or not they resolve."""
    if sys.version_info >= (3, 14):
        return inspect.get_annotations(kind, format=Format.FORWARDREF)
    return inspect.get_annotations(kind)


def check_names(factory: Callable[..., Any], names: Iterable[str]) -> None:
    parameters = signature_of(factory).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name in names:
            if name not in parameters:
                raise SettingError(checks.unknown(f"{name_of(factory)} setting", name, parameters))


def name_of(factory: object) -> str:
    return getattr(factory, "__name__", type(factory).__name__)


def build(factory: Callable[..., T], settings: Mapping[str, Any], *arguments: Any) -> T:
    """Call `factory`, having checked that it takes these settings and needs no others."""
    check_names(factory, settings)
    try:
        signature_of(factory).bind(*arguments, **settings)
    except TypeError as error:
        raise SettingError(f"{name_of(factory)}: {error}") from None
    return factory(*arguments, **settings)
