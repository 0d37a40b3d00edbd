"""Reads a table of targets, and a table of the coverage that is in use."""

import os
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import counted
from codipas.games.built_in import TARGET_PAYOFFS, harmful_cover
from codipas.io.formats import TARGET_NOUNS
from codipas.io.loading import source_name
from codipas.io.long_table import FILE_OPTIONS, filled_labels, one_each, refuse_any
from codipas.io.options import Options, format_drop_or_keep, option, place_in, places_of
from codipas.io.tables.cells import map_columns
from codipas.io.tables.columns import Columns, advise_roles
from codipas.io.tables.surroundings import Coded, Codes
from codipas.io.tables.table import open_table

COVERED = "covered", "guarded", "protected", "defended"
PAYOFF_ROLES = [name.replace("_", " ") for name in TARGET_PAYOFFS]


def list_payoff_headings(role: str) -> list[str]:
    """List the headings that a payoff may have, such as "defender payoff unguarded"."""
    player, state = role.split()
    prefixes = [""] if state == "covered" else ["un", "not "]
    forms = "{0} {1}", "{1} {0}", "{0} payoff {1}", "{0} {1} payoff", "{0} ({1})", "{0} if {1}"
    words = [prefix + word for word in COVERED for prefix in prefixes]
    outcome = "reward" if (player == "defender") == (state == "covered") else "penalty"
    return [*(form.format(player, word) for word in words for form in forms), f"{player} {outcome}"]


HEADINGS = {
    "target": [*TARGET_NOUNS, *(f"{noun} name" for noun in TARGET_NOUNS)],
    "value": ["value"],
    **{role: list_payoff_headings(role) for role in PAYOFF_ROLES},
    "detection": ["detection"],
    "min coverage": ["min coverage", "minimum coverage"],
    "type": ["type", "attacker type"],
    "prior": ["prior", "priors"],
    "coverage": ["coverage", "coverage in use"],
}


def open_targets(
    source: object, options: Options, number_roles: Sequence[str]
) -> tuple[Columns, dict[str, str]]:
    """Return the rows that are about targets, and the heading of each role that has a column.

    Args:
        number_roles: The roles that are required, unless the table has all four payoffs.
    """
    options.allow("a table of targets", *FILE_OPTIONS)
    roles = map_columns(HEADINGS, options)
    searched = [roles[role] for role in ("target", *number_roles)]
    searched += [] if options.is_second else [roles[role] for role in PAYOFF_ROLES]
    table = open_table(source, options, list(chain(*searched))).columns(every=True)
    headings = table.find_roles(roles, [])
    min_payoff_count = len(PAYOFF_ROLES) if "value" in headings else 1
    if "value" in number_roles and len(headings.keys() & PAYOFF_ROLES) >= min_payoff_count:
        number_roles = PAYOFF_ROLES
    table.find_roles(roles, ["target", *number_roles])
    unused_roles = {"value", *PAYOFF_ROLES}.difference(number_roles)
    names = {role: name for role, name in headings.items() if role not in unused_roles}
    label_names = [names[role] for role in ("target", "type") if role in names]
    table.fill_blocks(sorted(label_names, key=table.place))
    table.drop_rows(label_names)
    # A coverage that shares the game's table has the same totals.
    summed_roles = [role for role in headings if role in ("value", *PAYOFF_ROLES)] or number_roles
    number_names = [headings[role] for role in summed_roles]
    table.drop_totals(
        label_names,
        number_names,
        rejects_summaries=True,
        rejects_unnamed=not options.is_second,
        is_probability="coverage" in summed_roles,
    )
    if not len(table.rows):
        raise ValueError("it has headings, but no targets")
    for name in label_names:
        table.merge_spellings([name])
    return table, names


def get_source_name(source: object) -> str:
    return source_name(source) if isinstance(source, str | os.PathLike) else "the table"


def read_numbers(table: Columns, name: str, targets: Coded, is_probability: bool = False) -> Array:
    """Return a column that may have no blank."""
    values, (labels, codes) = table.numbers(name, is_probability=is_probability), targets
    if np.isnan(values).any():
        row = int(np.isnan(values).argmax())
        remedy = f"write its number, or leave the row out with {option('drop', labels[codes[row]])}"
        raise table.fault(name, row, f"the cell is empty; {remedy}")
    return values


def check_probabilities(table: Columns, name: str, values: Array) -> None:
    if (is_invalid := abs(values - 0.5) > 0.5).any():
        cause = (
            f"a probability must be from 0 to 1, not {values[is_invalid][0]:g}; give per cent a % "
            "sign, and divide a count of days by the days in all"
        )
        raise table.fault(name, int(is_invalid.argmax()), cause)


def check_unique(table: Columns, name: str, keys: Codes) -> None:
    _, first_rows, key_indices = np.unique(keys, return_index=True, return_inverse=True)
    if len(first_rows) < len(keys):
        row = int((first_rows[key_indices] != np.arange(len(keys))).argmax())
        (labels, codes), first = table.labels(name), table.rows[first_rows[key_indices[row]]]
        raise table.fault(name, row, f"{checks.shown(labels[codes[row]])} already has row {first}")


def read_targets(source: object, options: Options) -> dict[str, Any]:
    """Return the arguments of `SecurityGame`, but for the guards."""
    with options.report(get_source_name(source)):
        table, names = open_targets(source, options, ["value"])
        targets, target = filled_labels(table, names["target"], "name a target in it")
        payoffs = read_payoffs(table, names, (targets, target))
        types, kind, priors = read_attacker_types(table, names)
        cells = kind * len(targets) + target
        check_unique(table, names["target"], cells)
        if types and len(cells) < len(types) * len(targets):
            k = int(np.bincount(kind).argmin())
            i = int(np.setdiff1d(target, target[kind == k])[0])
            raise ValueError(
                f"the type {checks.shown(types[k])} has no row for {checks.shown(targets[i])}; if "
                "it would never strike there, add one with very low payoffs for the attacker"
            )
        min_coverage = np.zeros(len(targets))
        if name := names.get("min coverage"):
            min_coverage = np.nan_to_num(one_each(table, name, target))
            check_probabilities(table, name, min_coverage[target])
        table.check_unused(names.values(), advise_roles(HEADINGS))
        if "coverage" in names:
            options.notices.append("the coverage is no part of the game; --coverage FILE scores it")
    tables = np.array(payoffs)[:, cells.argsort()].reshape(4, -1, len(targets))
    arguments = dict(zip(TARGET_PAYOFFS, tables if types else tables[:, 0], strict=True))
    labels = {"targets": targets, "types": types}
    return {**arguments, **labels, "priors": priors, "min_coverage": min_coverage}


def read_payoffs(table: Columns, names: dict[str, str], targets: Coded) -> list[Array]:
    """Return each row's four payoffs, with the covered ones weighted by any detection."""
    options = table.options
    if name := names.get("value"):
        values = read_numbers(table, name, targets)
        refuse_any(table, name, values < 0, "a value must be 0 or more: write a loss as positive")
        check_last_row(table, names["target"], targets)
        payoffs = [0 * values, values, 0 * values, 0.0 - values]
    else:
        payoffs = [read_numbers(table, names[role], targets) for role in PAYOFF_ROLES]
        for roles in (PAYOFF_ROLES[:2], PAYOFF_ROLES[2:]):
            table.check_same_unit(*(names[role] for role in roles))
        if fault := harmful_cover(*payoffs):
            raise table.fault(names[fault.payoff.replace("_", " ")], fault.place, fault.cause)
        name = names["attacker covered"]
        if (payoffs[0] > 0).all() and (payoffs[2] >= 0).all() and not options.is_kept(name):
            raise ValueError(
                "the attacker gains at every covered target, though the defender loses nothing "
                f"there; give its losses a minus sign, or pass {option('keep', name)} for gains"
            )
    if name := names.get("detection"):
        detection = read_numbers(table, name, targets, is_probability=True)
        check_probabilities(table, name, detection)
        for covered, uncovered in (payoffs[:2], payoffs[2:]):
            covered[:] = uncovered + detection * (covered - uncovered)
    return payoffs


def check_last_row(table: Columns, name: str, targets: Coded) -> None:
    """A note such as "Guards,6" looks like a target, but for the blank row above it."""
    gaps, label = np.diff(table.row_numbers) > 1, targets[0][targets[1][-1]]
    is_apart = gaps[table.row_numbers[1:] == table.rows[-1]].any() and gaps.sum() == 1 < len(gaps)
    if is_apart and not table.options.is_kept(label):
        cause = f"{checks.shown(label)} stands apart from the targets; {format_drop_or_keep(label)}"
        raise table.fault(name, -1, cause)


def read_attacker_types(
    table: Columns, names: dict[str, str]
) -> tuple[list[str] | None, Codes, Array | None]:
    """Return the types' names, each row's type, and the priors. Each is given once, or repeated."""
    has_types, has_priors = "type" in names, "prior" in names
    if not (has_types or has_priors):
        return None, np.zeros(len(table.rows), np.intp), None
    if has_types != has_priors:
        present, absent = ("type", "prior") if has_types else ("prior", "type")
        raise ValueError(
            f"types of attacker need a column named {absent!r} beside {present!r}; if that column "
            f"is about something else, pass {option('drop', names[present])}"
        )
    (types, kind), name = filled_labels(table, names["type"]), names["prior"]
    priors = one_each(table, name, kind)
    cause = "the cell is empty, and no other row of its type has a prior"
    refuse_any(table, name, np.isnan(priors)[kind], cause)
    refuse_any(table, name, (priors < 0)[kind], "it is below 0")
    if abs(priors.sum() - 100) <= 1e-4:
        table.options.notices.append("read the priors as per cent, since they add up to 100")
        priors /= 100
    if abs(priors.sum() - 1) > 1e-6:
        terms = [f"{checks.shown(name)} {x:g}" for name, x in zip(types, priors, strict=True)]
        listed = ", ".join(terms if len(terms) <= 8 else [*terms[:7], "…"])
        cause = f"the types' priors must sum to 1, not {priors.sum():.10g} ({listed})"
        raise table.fault(name, int((kind == len(types) - 1).argmax()), cause)
    return types, kind, priors


def read_coverage(source: object, options: Options, targets: Sequence[str], guards: int) -> Array:
    """Read a chance of cover for each target. One that has no row is never covered."""
    with options.report(get_source_name(source)):
        table, names = open_targets(source, options, ["coverage"])
        labels, codes = filled_labels(table, names["target"])
        # A table of targets with types may repeat each coverage.
        if "type" not in names:
            check_unique(table, names["target"], codes)
        chances = one_each(table, names["coverage"], codes)
        refuse_any(table, names["coverage"], np.isnan(chances)[codes], "the cell is empty")
        if chances.max() > 1 and abs(chances.sum() - 100 * guards) <= guards:
            options.notices.append("read the coverage as per cent")
            chances = chances / 100
        check_probabilities(table, names["coverage"], chances[codes])
        coverage, indices = np.zeros(len(targets)), places_of(targets)
        for code, label in enumerate(labels):
            if (index := place_in(indices, label)) is None:
                cause = checks.unknown("target", label, targets).rpartition("; choose")[0]
                raise table.fault(names["target"], int((codes == code).argmax()), cause)
            coverage[index] = chances[code]
        if absent := len(targets) - len(labels):
            options.notices.append(
                f"no row for {counted(absent, 'target')}, taken as never covered"
            )
        table.check_unused(names.values(), None)
    return coverage
