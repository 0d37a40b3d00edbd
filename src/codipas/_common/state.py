"""Pickles public objects as versioned state dicts, which name no internal class or attribute."""

import sys
from typing import Any, ClassVar

STATE_KEY = "codipas_state"
# Raise it when a key changes its meaning, and convert the earlier version in `migrations`.
STATE_VERSION = 1


class Stateful:
    """The base of a public class that has private attributes.

    A pickle holds the public attributes, and any that a user has added, under their own names.
    All else is in one dict under STATE_KEY, whose values are plain data, arrays, public objects
    and the user's own objects.

    Attributes:
        _STORED_ATTRIBUTES: For each key of that dict, the attribute that is stored there as it is.
        _DERIVED_ATTRIBUTES: The attributes that `_import_state` or a cache rebuilds.
    """

    _STORED_ATTRIBUTES: ClassVar[dict[str, str]] = {}
    _DERIVED_ATTRIBUTES: ClassVar[tuple[str, ...]] = ()

    def _export_state(self) -> dict[str, Any]:
        """Return the further keys that `_import_state` needs."""
        return {}

    def _import_state(self, state: dict[str, Any]) -> None:
        """Rebuild the derived attributes. All others have been set."""

    def __getstate__(self) -> dict[str, Any]:
        attributes, state = dict(vars(self)), self._export_state()
        for key, name in self._STORED_ATTRIBUTES.items():
            if name in attributes:
                state[key] = attributes.pop(name)
        for name in self._DERIVED_ATTRIBUTES:
            attributes.pop(name, None)
        return attributes | {STATE_KEY: {"version": STATE_VERSION, **state}}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if STATE_KEY not in attributes:
            from codipas.migrations.pickles import migrate_attributes

            attributes = migrate_attributes(self, attributes)
        vars(self).update(attributes)
        # A subclass whose own `__getstate__` copies `__dict__` needs no more than that.
        if (state := vars(self).pop(STATE_KEY, None)) is None:
            return
        if state["version"] > STATE_VERSION:
            raise ValueError(
                f"this {type(self).__name__} was pickled with state version {state['version']}, "
                f"and this release reads up to {STATE_VERSION}; upgrade codipas"
            )
        stored = self._STORED_ATTRIBUTES.items()
        vars(self).update({name: state[key] for key, name in stored if key in state})
        self._import_state(state)


def set_public_module(package: str, *unlisted: Any) -> None:
    """Make pickles refer to the classes in the package's `__all__` as `package.Name`.

    Args:
        unlisted: Further classes and functions that pickles contain. The package imports them.
    """
    namespace = vars(sys.modules[package])
    classes = [
        namespace[name] for name in namespace["__all__"] if isinstance(namespace[name], type)
    ]
    for value in (*classes, *unlisted):
        value.__module__ = package
