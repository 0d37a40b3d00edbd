"""Writes users' labels and numbers as plain text, wherever they are shown."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from os.path import commonprefix

PLAIN_NUMBER = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d++)?", re.ASCII)
# Control characters, surrogates and line separators; and the marks that reorder text.
HIDDEN_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
REORDERING = frozenset(map(chr, (*range(0x202A, 0x202F), *range(0x2066, 0x206A))))


def printable(text: str) -> str:
    """Spell out control characters, for a terminal. Rich must be given the result as `Text`."""
    return "".join(
        ascii(c)[1:-1] if c in REORDERING or unicodedata.category(c) in HIDDEN_CATEGORIES else c
        for c in text
    )


def shortened(text: str, width: int) -> str:
    """Make it printable, and at most `width` characters long."""
    text = printable(text)
    return text if len(text) <= width else text[: width - 1] + "…"


def distinct(labels: Iterable[str], width: int) -> list[str]:
    """Shorten labels to `width`, so that labels that differ still differ."""
    whole = [printable(label) for label in labels]
    short = {label: shortened(label, width) for label in whole}
    alike: dict[str, list[str]] = {}
    for label, text in short.items():
        alike.setdefault(text, []).append(label)
    for group in (group for group in alike.values() if len(group) > 1):
        # Show the start, and then the part where they differ.
        head, fork = width // 3, len(commonprefix(group))  # noqa: RUF071
        for label in (label for label in group if len(label) > width):
            rest = label[max(head, min(fork - 2, len(label) - (width - head - 1))) :]
            short[label] = shortened(f"{label[:head]}…{rest}", width)
    uses = Counter(short.values())
    for place, (label, text) in enumerate(short.items(), 1):
        if uses[text] > 1 and text != label:
            short[label] = f"{text[: max(0, width - len(str(place)) - 2)]}…#{place}"
    return [short[label] for label in whole]


def number_text(value: float, digits: int = 4) -> str:
    """Write about `digits` significant digits, as people do: 1,950,000 and not 1.95e+06.

    >>> number_text(1.95e6), number_text(2 / 3)
    ('1,950,000', '0.6667')
    """
    if not 1e-4 <= abs(value) < 1e15:
        return f"{value:z.{digits}g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").removesuffix(".") if decimals else text


def number_format(payoff_range: tuple[float, float]) -> str:
    """Pick a format that shows about a thousandth of the payoff range, in any unit: 1,950,000."""
    low, high = payoff_range
    size = max(abs(low), abs(high))
    width = (high - low) or size or 1.0
    if get_exponent(width) < -3 or get_exponent(size) >= 12:
        return f"z.{min(3 + max(0, get_exponent(size / width or 1)), 15)}e"
    return f"z,.{max(0, 3 - get_exponent(width))}f"


def get_exponent(value: float) -> int:
    """Return the decimal exponent of `value` rounded to 6 significant digits: 0 for 0.99999999."""
    return int(f"{value:.5e}".partition("e")[2] or 0)


def counted(number: int, noun: str) -> str:
    """Write a number with its noun, which is plural unless the number is 1."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def plot_text(text: str, width: int = 32) -> str:
    """Shorten a label for Matplotlib, and leave no $ that would start a formula."""
    return shortened(text, width).replace("$", r"\$")


def join_with_and(words: Sequence[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def format_list(items: Sequence[str], max_count: int) -> str:
    """Join the items. If that leaves out two or more, name only the first `max_count`."""
    if len(items) > max_count + 1:
        items = [*items[:max_count], f"{len(items) - max_count:,} more"]
    return join_with_and(items)


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would evaluate the cell, once any leading apostrophes are gone."""
    text = text.lstrip("'")
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return risky and not PLAIN_NUMBER.fullmatch(text)


def cell_text(text: str) -> str:
    """Put an apostrophe before a CSV cell that a spreadsheet would take for a formula."""
    return "'" + text if is_formula(text) else text
