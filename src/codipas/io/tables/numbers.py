"""Parses numbers as people and spreadsheets write them, and finds a constant sum in them."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from decimal import Context, Decimal
from fractions import Fraction
from typing import TypeAlias

from codipas._common import checks
from codipas._common.checks import LARGEST_PAYOFF
from codipas.io.options import option
from codipas.io.source import MOST_DIGITS, NUMBER_LIMITS, OVERLONG

# A workbook gives floats for its numbers; everything else is text.
Cell: TypeAlias = str | float

RESPELLED = str.maketrans("−–－＋．％٫’\xa0\u2009\u202f", "---+.%.'   ")
OTHER_MARK = {".": ",", ",": "."}
CURRENCIES = "$€£¥₹₽₩₪₺฿￥"
MONEY = re.compile(rf"(?:US|[ACR])?\$|[{CURRENCIES}]")
# The sign may stand on either side of the currency. Accountants write (5) for −5.
DRESSED = re.compile(
    r"(?P<sign>[+-]?) *+(?P<before>¤?) *+(?P<open>\(?) *+(?P<within>¤?) *+(?P<digits>[^¤()]++)"
    r"(?P<after>¤?) *+(?P<close>\)?) *+(?P<last>¤?)"
)
# Papers follow a number with its error or its interval, or with the mark of a footnote.
SPREAD = r"(?=[.,]?\d)(?:[1-9]\d{0,2}(?:[.,]\d{3})++|\d*+)(?:[.,]\d++)?(?:[eE][+-]?\d++)? ?%?"
MARGIN = (
    rf"(?:±|\+/?-|\$?\\pm\$?) *+[{CURRENCIES}]?{SPREAD}|\( *+±? *+{SPREAD}\)|\[[-−–\d.,;% ]++\]"
)
FOOTNOTE = r"\s*+(?:\\?[*∗†‡§¶ᵃᵇᶜᵈ]|(?<=%)[¹²³⁴-⁹]|\[\^\w++\]|<sup>[^<]*+</sup>)"
ANNOTATION = re.compile(
    rf"(?<=[\d%){CURRENCIES}])(?:{FOOTNOTE})*+(?:\s*+(?:{MARGIN}))?(?:{FOOTNOTE})*+\Z"
)
SAY_THE_MARK = f"{option('decimal', 'comma')} or {option('decimal', 'point')}"


def number_pattern(mark: str) -> re.Pattern[str]:
    # "5." is a number, but "5," is a number and a separator.
    other, decimals = re.escape(OTHER_MARK[mark]), r"\.\d*+" if mark == "." else r",\d++"
    # Groups of three; or of two before the last three, as in India.
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{other}' ])(?:(?:\d{{3}}(?P=group))*|(?:\d\d,)+)\d{{3}}"
    return re.compile(
        rf"(?P<digits>[+-]?(?:\d++(?:{decimals})?|[{mark}]\d++|{grouped}(?:{decimals})?(?![eE])))"
        r"(?:[eE](?P<exponent>[+-]?\d++))?(?: ?(?P<percent>%)| ?/ ?(?P<divisor>\d++))?"
    )


NUMBERS = {mark: number_pattern(mark) for mark in OTHER_MARK}


def spelled(cell: str, mark: str) -> re.Match[str] | None:
    cell = (cell if cell.isascii() else cell.translate(RESPELLED)).strip()
    return NUMBERS[mark].fullmatch(cell) or NUMBERS[mark].fullmatch(undressed(cell))


def undressed(cell: str) -> str:
    """Return the number within a currency sign or accounting brackets, or else ""."""
    if len(cell) > MOST_DIGITS or not (cell.endswith(")") or MONEY.search(cell)) or "¤" in cell:
        return ""
    text, currencies = MONEY.subn("¤", cell)
    match = DRESSED.fullmatch(text)
    if not match or currencies > 1 or len(match["open"]) != len(match["close"]):
        return ""
    digits = match["digits"].strip()
    if digits == "-" and currencies:
        return "" if match["open"] or match["sign"] else "0"
    return match["sign"] + match["open"].replace("(", "-") + digits


def without_annotation(cell: str) -> str:
    bare = cell if len(cell) > 100 else ANNOTATION.sub("", cell)
    return bare if re.search(r"\d", bare) else cell  # $(40) is −40.


def is_number(cell: Cell) -> bool:
    """Tell whether it is a number under either decimal mark, with or without an annotation."""
    if isinstance(cell, float):
        return True
    if cell[:1].isalpha() and "$" not in cell:
        return False
    return bool(spelled(cell, ".") or spelled(cell, ",")) or (
        (bare := without_annotation(cell)) != cell and is_number(bare)
    )


def parse_number(cell: Cell, mark: str) -> float:
    """Return the float nearest to the cell's exact value.

    >>> [parse_number(cell, ",") for cell in ("1.234,5", "−1/4", "58,3 %")]
    [1234.5, -0.25, 0.583]
    """
    value = cell if isinstance(cell, float) else parse_text(cell, mark)
    if not abs(value) <= LARGEST_PAYOFF:
        raise ValueError(f"{checks.shown(cell)} is not within ±{LARGEST_PAYOFF:g}")
    return value


def parse_text(cell: str, mark: str) -> float:
    if not (match := spelled(cell, mark)):
        raise ValueError(why_not(cell, mark))
    digits, group, exponent, percent, divisor = match.groups("")
    if (exponent or len(cell) > MOST_DIGITS) and OVERLONG.search(match[0]):
        raise ValueError(f"{checks.shown(cell[:30])} is too long: {NUMBER_LIMITS}")
    digits = digits.replace(group, "").replace(",", ".")
    if not divisor:
        return float(f"{digits}e{int(exponent or 0) - 2 * len(percent)}")
    if group or exponent or "." in digits or not int(divisor):
        raise ValueError(f"{checks.shown(cell)} is not a fraction of whole numbers, like 7/3")
    try:
        return int(digits) / int(divisor)
    except OverflowError:
        return math.inf


def why_not(cell: str, mark: str) -> str:
    if not cell.strip():
        return "the cell is empty"
    if spelled(cell, OTHER_MARK[mark]):
        return (
            f"{checks.shown(cell)} is not a number where the decimal mark is {mark!r}; "
            f"write all numbers alike, or pass {SAY_THE_MARK}"
        )
    return f"{checks.shown(cell)} is not a number"


# Wide enough that no sum of numbers within the limits is rounded.
EXACT = Context(prec=5 * MOST_DIGITS)
# A decimal is taken to be rounded only from this many places and significant digits.
ROUNDED_PLACES, ROUNDED_DIGITS = 4, 3
# The error of a sum that the writing program worked out in float64, relative to its terms.
FLOAT_ERROR = Fraction(1, 2**50)

Payoffs = Iterable[tuple[str, str]]


def exact_sum(first: str, second: str) -> Decimal | Fraction:
    if "/" in first or "/" in second:
        return Fraction(first) + Fraction(second)
    return EXACT.add(Decimal(first), Decimal(second))


def slack(first: str, second: str) -> Fraction:
    """Return how far rounding may have moved the sum. Integers and fractions are exact."""
    decimals = [x for x in (first, second) if "/" not in x and not x.lstrip("+-").isdigit()]
    if not decimals:
        return Fraction(0)
    total = FLOAT_ERROR * (abs(Fraction(first)) + abs(Fraction(second)))
    for text in decimals:
        _, digits, exponent = Decimal(text).as_tuple()
        if -int(exponent) >= ROUNDED_PLACES and len(digits) >= ROUNDED_DIGITS:
            total += Fraction(1, 2 * 10 ** -int(exponent))
    return total


def bounds(payoffs: Payoffs) -> Iterator[tuple[Fraction, Fraction]]:
    for pair in payoffs:
        total, room = Fraction(exact_sum(*pair)), slack(*pair)
        yield total - room, total + room


def find_constant(payoffs: Callable[[], Payoffs]) -> float | None:
    """`payoffs` gives each cell's pair. None means that the sum varies."""
    sums = (exact_sum(*pair) for pair in payoffs())
    first = next(sums)
    if all(total == first for total in sums):
        return float(first) + 0.0
    # Each cell allows an interval of constants, and these must all meet.
    intervals = bounds(payoffs())
    low, high = next(intervals)
    for below, above in intervals:
        low, high = max(low, below), min(high, above)
        if low > high:
            return None
    return roundest(low, high)


def roundest(low: Fraction, high: Fraction) -> float:
    middle = (low + high) / 2
    return float(next((x for n in range(18) if low <= (x := round(middle, n)) <= high), middle))
