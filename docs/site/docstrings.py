"""Turns our docstrings, which are plain text written for `help`, into reStructuredText.

A blank line ends a paragraph, and how the paragraph starts says what it is:

    an indent              equations or a table, shown as typed
    >>>                    an example
    Args: or Attributes:   entries of the form `name, name: text`

Anything else is prose, in which only `code` is markup.
"""

import inspect
import re
import sys
import textwrap

from sphinx.util.inspect import stringify_signature

HEADINGS = {"Args:": "Arguments", "Attributes:": "Attributes"}
ENTRY = re.compile(r"^(\w+(?:, \w+)*): ", re.M)


def code(text):
    # A name becomes a link if the reference has it.
    return f":py:obj:`{text}`" if re.fullmatch(r"[A-Za-z][\w.]*", text) else f"``{text}``"


def plain(text):
    text = re.sub(r"([\\*|_])", r"\\\1", text)
    text = re.sub(r"arXiv:(\d{4}\.\d+)", r"`\g<0> <https://arxiv.org/abs/\1>`__", text)
    return re.sub(r"\bdocs/([\w/-]+)\.md", r":doc:`/\1`", text)


def prose(text):
    parts = " ".join(text.split()).split("`")
    # An escaped space shows as nothing, and lets markup touch a letter.
    return "".join(rf"\ {code(part)}\ " if i % 2 else plain(part) for i, part in enumerate(parts))


def entries(heading, body):
    before, *parts = ENTRY.split(textwrap.dedent(body))
    if before:
        raise ValueError(f"under {heading} an entry must start with its name: {before!r}")
    lines = [f":{HEADINGS[heading]}:"]
    for names, text in zip(parts[::2], parts[1::2], strict=True):
        lines.append(f"    * **{names}** – {prose(text)}")
    return "\n".join(lines)


def paragraph(text):
    first, _, rest = text.partition("\n")
    if first in HEADINGS:
        return entries(first, rest)
    if first.startswith(" "):
        return f".. code-block:: text\n\n{text}"
    return text if first.startswith(">>>") else prose(text)


def convert(app, kind, name, thing, options, lines):
    paragraphs = "\n".join(lines).strip("\n").split("\n\n")
    lines[:] = [*"\n\n".join(map(paragraph, paragraphs)).splitlines(), ""]


def class_signature(app, kind, name, thing, options, signature, returns):
    """The arguments that a user may give. Sphinx would show those of a learner's `__new__`."""
    if kind != "class":
        return None
    if inspect.isfunction(thing.__init__):
        _self, *parameters = inspect.signature(thing.__init__).parameters.values()
    else:
        parameters = []
    named = [p for p in parameters if p.name[0] != "_" and "VAR" not in p.kind.name]
    text = stringify_signature(inspect.Signature(named), show_annotation=False)
    return text, None


def find_defining_module(app, package, name):
    """A public class's `__module__` is its package, so its link to the source needs a search."""
    value = getattr(sys.modules[package], name, None)
    for module in list(sys.modules.values()) if inspect.isclass(value) else ():
        is_candidate = inspect.ismodule(module) and vars(module).get(name) is value
        if is_candidate and re.search(rf"^class {name}\b", inspect.getsource(module), re.M):
            return module.__name__
    return None


def setup(app):
    app.connect("viewcode-follow-imported", find_defining_module)
    app.connect("autodoc-process-signature", class_signature)
    app.connect("autodoc-process-docstring", convert)
    return {"parallel_read_safe": True}
