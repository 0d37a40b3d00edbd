"""Pickles users' objects together with their code, for a worker that cannot import it."""

import io
import sys
from functools import partial
from types import FunctionType
from typing import Any

import cloudpickle


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """From Python 3.14 annotations are code. One that names a TYPE_CHECKING import is sent as text.

    Left alone, cloudpickle would raise on it, or send along the whole of its module.
    """

    if sys.version_info >= (3, 14):

        def reducer_override(self, value: Any) -> Any:
            from annotationlib import Format, ForwardRef, call_annotate_function, get_annotations

            if isinstance(value, ForwardRef):
                return str, (value.__forward_arg__,)
            if isinstance(value, FunctionType) and value.__name__ == "__annotate__":
                annotations = call_annotate_function(value, Format.FORWARDREF)
                return partial, (given_annotations, annotations)
            try:
                return super().reducer_override(value)
            except NameError:
                value.__annotations__ = get_annotations(value, format=Format.STRING)
                return super().reducer_override(value)


def given_annotations(annotations: dict[str, Any], _format: int) -> dict[str, Any]:
    return annotations


def pickled(value: object) -> bytes:
    file = io.BytesIO()
    Pickler(file).dump(value)
    return file.getvalue()
