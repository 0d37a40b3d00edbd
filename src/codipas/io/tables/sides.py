"""Raises if a table's own words give its rows or its numbers to the other player."""

import re

from codipas._common import checks
from codipas._common.checks import Array
from codipas.io.options import Options, option

from .cells import Row
from .grid import PayoffGrid

CHOICES = r"('s)?([ _](action|strateg|option|move|choice)\w*)?"
GAINS = r"(payoff|gain|reward|utilit)\w*"
ATTACKS = re.compile(rf"attack(er)?s?{CHOICES}\W*", re.IGNORECASE)
# In a corner that names both sides, the rows' comes first.
DEFENCES = re.compile(rf"defen(der|[cs]e)s?{CHOICES}[\s:↓]*(([\\/]|vs?\b).*)?", re.IGNORECASE)
DEFENDER_GAINS = re.compile(
    rf"(?!.*attacker).*(defender('s)?[ _]{GAINS}|{GAINS} (to|for|of) (the )?defender).*",
    re.IGNORECASE,
)
LOSSES = re.compile(r"(?<![a-z])(loss(es)?|damages?|costs?)(?![a-z])", re.IGNORECASE)


def check_sides(grid: PayoffGrid, rows: list[Row], sheet: str | None, options: Options) -> None:
    """Raise if the corner, a title or the sheet's name gives the defender the attacker's role."""
    first = (grid.header or grid.body[0]).number
    above = [row for row in rows if row.number < first]
    corner = ""
    if grid.header and grid.label_column is not None:
        corner = str(grid.header[grid.label_column])
    captions = [row.get_label() for row in above[-1:] if row.margin() >= grid.columns[0] > 0]
    turned = [*filter(DEFENCES.fullmatch, [corner]), *filter(ATTACKS.fullmatch, captions)]
    keep = f"or {option('labels', grid.label_column is not None)} if not"
    if turned and not (options.transpose or options.is_second):
        raise ValueError(
            f"{checks.shown(turned[0])} suggests that the rows are the defender's; pass "
            f"{option('transpose', True)} if so, {keep}. Add {option('costs', True)} if each "
            "number, or each pair's first, is the defender's gain"
        )
    # A second table is turned by its labels, unless both sides have the same.
    if turned and not options.transpose and set(grid.labels(0) or ()) == set(grid.labels(1) or ()):
        raise ValueError(
            f"{checks.shown(turned[0])} suggests that the defender's table has the defender in "
            f"the rows; lay out both tables the same way round if so, {keep}"
        )
    titles = [corner, sheet or "", *(" ".join(map(str, row.filled())) for row in above)]
    title = next((text for text in titles if len(text) < 200 and DEFENDER_GAINS.match(text)), None)
    if title and not (options.costs or options.is_second):
        raise ValueError(
            f"{checks.shown(title)} suggests that the numbers are the defender's gains; pass "
            f"{option('costs', True)} if so, {keep}"
        )


def check_loss_signs(name: str, numbers: Array, are_losses: bool, options: Options) -> None:
    """Raise if the defender's own numbers, in the table or column `name`, have the wrong sign."""
    if options.is_kept(name):
        return
    if are_losses and numbers.max() <= 0 and numbers.min() < 0:
        raise ValueError(
            f"no loss in {checks.shown(name)} is above 0; if the minus signs mark losses, give "
            f"these numbers as the defender's payoffs, and if not, pass {option('keep', name)}"
        )
    if not are_losses and numbers.min() >= 0 and LOSSES.search(name):
        raise ValueError(
            f"{checks.shown(name)} is named as losses, but given as the defender's payoffs; pass "
            f"it as defender_losses (--defender-losses), or {option('keep', name)} for gains"
        )
