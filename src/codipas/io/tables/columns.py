"""The labels and numbers of a long table whose columns have names, such as a log."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, count, islice

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import format_list
from codipas.io.options import Options, format_column_option, option

from .cells import BLANKS, DASHES, as_label, counts_from, folded, list_keys, name_key, plain_cell
from .numbers import is_number
from .parsing import CellError, Chunk, Mask, NumberParser, find_numbers, unpack_cells
from .rectangle import why_no_number
from .surroundings import (
    MAX_LISTED,
    Coded,
    Codes,
    advise_on_sums,
    describe_line,
    find_named_totals,
    find_totals,
    find_unit,
    find_unnamed_totals,
    format_left_out,
    mark_written,
)

WORDS = dict.fromkeys(BLANKS, math.nan) | {"true": 1.0, "false": 0.0}


class Encoder:
    """Holds a column as its distinct cells, and a code for each row."""

    def __init__(self) -> None:
        self.code_of: dict[object, int] = defaultdict(count().__next__)
        self.codes: list[Codes] = [np.empty(0, np.intp)]

    def extend(self, cells: Sequence[object]) -> None:
        self.codes.append(np.fromiter(map(self.code_of.__getitem__, cells), np.intp, len(cells)))

    def list_cells(self) -> Chunk:
        return list(map(list(self.code_of).__getitem__, np.concatenate(self.codes).tolist()))


@dataclass
class Columns:
    """The columns that were read. A name may differ in case, spaces, underscores and its unit.

    Attributes:
        names: The whole header.
        units: Each column's cell in the row of units, if there is one.
        row_numbers: The position in the source of each row in `chunks`.
        chunks: The cells of each column that was read.
        is_selected: Which of those rows are data, and not notes, totals or dropped.
        encoders: The columns that began with text, whose `chunks` are left empty to save time.
        coded: The labels of all those rows, for each column that was read as labels.
    """

    names: list[str]
    units: dict[int, str]
    row_numbers: Codes
    chunks: dict[int, list[Chunk]]
    options: Options
    is_selected: Mask
    encoders: dict[int, Encoder] = field(default_factory=dict)
    coded: dict[int, Coded] = field(default_factory=dict)

    @property
    def rows(self) -> Codes:
        """The position in the source of each row of data."""
        return self.row_numbers[self.is_selected]

    @cached_property
    def keys(self) -> list[tuple[str, str]]:
        return list(map(list_keys, self.names))

    def __contains__(self, name: str) -> bool:
        return any(name_key(name) in keys for keys in self.keys)

    def place(self, name: str) -> int:
        indices = [at for at, heading in enumerate(self.names) if heading == name]
        is_dropped = list(map(self.options.is_dropped, self.names))
        for variant in (0, 1):
            matches = [at for at, keys in enumerate(self.keys) if keys[variant] == name_key(name)]
            indices = indices or [at for at in matches if not is_dropped[at]] or matches
        if not indices:
            raise ValueError(checks.unknown("column", name, filter(None, self.names[:40])))
        if len(indices) > 1:
            raise ValueError(
                f"{len(indices)} columns are named {checks.shown(name)}; rename one, or if their "
                f"headings differ, pass {option('drop', self.names[indices[-1]])}"
            )
        return indices[0]

    def find_roles(
        self, roles: Mapping[str, Sequence[str]], required: Collection[str]
    ) -> dict[str, str]:
        """Return the heading of each role that has a column. `roles` comes from `map_columns`."""
        options, headings = self.options, dict[str, str]()
        for heading in () if options.is_second else (options.columns or {}).values():
            self.place(str(heading))
        for role, candidates in roles.items():
            for candidate in filter(self.__contains__, candidates):
                if not options.is_dropped(heading := self.names[self.place(candidate)]):
                    headings[role] = heading
                    break
        if missing := [role for role in required if role not in headings]:
            raise ValueError(
                f"it has no column for {', '.join(map(repr, missing))}, but has "
                f"{', '.join(filter(None, self.names[:12]))}; name each, as in "
                + " and ".join(map(format_column_option, missing[:2]))
            )
        return headings

    def fault(self, name: str, at: int, cause: object) -> ValueError:
        row, column = self.rows[at], f"column {checks.shown(name)}"
        if self.options.in_workbook:
            return ValueError(f"{self.options.cell(row, self.place(name))} ({column}): {cause}")
        return ValueError(f"row {row}, {column}: {cause}")

    def encode_column(self, index: int) -> Coded:
        if index not in self.coded:
            encoder = self.encoders.get(index, Encoder())
            for chunk in self.chunks[index]:
                encoder.extend(unpack_cells(chunk))
            labels = [as_label(plain_cell(cell)) for cell in encoder.code_of]
            if not self.options.is_saved:
                labels = list(map(str.strip, labels))
            self.coded[index] = merge_labels(np.concatenate(encoder.codes), labels)
        return self.coded[index]

    def labels(self, name: str) -> Coded:
        """Return the column's labels in order of first use, and each row's. A blank is ""."""
        labels, codes = self.encode_column(self.place(name))
        if self.is_selected.all() and "" not in labels:
            return labels, codes
        codes = codes[self.is_selected]
        used = list(dict.fromkeys(codes.tolist()))
        new_codes = np.zeros(len(labels), np.intp)
        new_codes[used] = np.arange(len(used))
        return [labels[code] for code in used], new_codes[codes]

    def numbers(
        self,
        name: str,
        hint: str = "",
        used: Mask | None = None,
        *,
        is_probability: bool = False,
        is_optional: bool = False,
    ) -> Array:
        """Return the column's numbers, with NaN for a blank.

        Args:
            hint: Advice for a cell that holds a word.
            used: The rows to parse. The others may hold anything.
            is_probability: Whether no number has thousands, and a unit of % makes 40 mean 0.4.
            is_optional: Whether a dash is a blank, unless the `dash` option is given.
        """
        index, is_used = self.place(name), self.is_selected.copy()
        is_used[self.is_selected] = True if used is None else used
        chunks = self.chunks[index] or [self.encoders[index].list_cells()]
        table_chunks = list(chain(*(self.chunks | {index: chunks}).values()))
        remedy = None if self.options.is_kept(name) else f"pass {option('keep', name)}"
        dashes = dict.fromkeys(DASHES if is_optional and self.options.dash is None else (), np.nan)
        parser = NumberParser(chunks, table_chunks, self.options, WORDS | dashes, remedy)
        try:
            if is_probability:
                mark = "," if next(find_numbers(chunks, ","), None) else "."
            else:
                mark = parser.find_mark()
            values = parser.parse(mark, is_used)[self.is_selected]
        except CellError as error:
            if error.cell in DASHES:
                hint = f"; if it stands for 0, pass {option('dash', '0')}{hint}"
            cause = (
                error if is_number(error.cell) else f"{error}{why_no_number(error.cell) or hint}"
            )
            raise self.fault(name, int(self.is_selected[: error.index].sum()), cause) from None
        is_percent = is_probability and "%" in self.names[index] + self.units.get(index, "")
        return values / 100 if is_percent and (values > 1).any() else values

    def fill_blocks(self, names: Sequence[str], min_blank_share: float = 0.0) -> None:
        """Fill the blanks of each column whose labels are written once per block of rows.

        In such a column no label repeats the one above it, unless an outer block starts there.

        Args:
            names: The columns of labels, from the outermost. Only rows that have a label in the
                last one are filled, and that column never is.
        """
        *outer_indices, last_index = map(self.place, names)
        is_start = np.zeros(len(self.row_numbers), bool)
        for index in outer_indices:
            labels, codes = self.encode_column(index)
            if "" in labels and not self.options.is_saved:
                is_written = mark_written(labels, codes)
                filled = codes[np.maximum.accumulate(is_written * np.arange(len(codes)))]
                is_repeat = is_written & ~is_start & (np.diff(filled, prepend=-1) == 0)
                if not is_repeat.any() and 1 - is_written.mean() >= min_blank_share:
                    codes = np.where(mark_written(*self.encode_column(last_index)), filled, codes)
                    self.coded[index] = labels, codes
            is_start |= np.diff(codes, prepend=-1) != 0

    def merge_spellings(self, names: Sequence[str]) -> None:
        """Give labels that differ only in case or spaces their commonest spelling."""
        row_counts, commonest, renamed = Counter[str](), dict[str, str](), dict[str, str]()
        for labels, codes in map(self.labels, names):
            row_counts.update(dict(zip(labels, np.bincount(codes).tolist(), strict=False)))
        for label, _ in row_counts.most_common():
            spelling = commonest.setdefault(folded(label), label)
            if spelling != label and not any(map(self.options.is_kept, (label, spelling))):
                renamed[label] = spelling
        for index in map(self.place, names if renamed else ()):
            labels, codes = self.encode_column(index)
            self.coded[index] = merge_labels(codes, [renamed.get(x, x) for x in labels])
        for label, spelling in islice(renamed.items(), MAX_LISTED):
            self.options.notices.append(
                f"read {checks.shown(label)} as {checks.shown(spelling)}; if they differ, pass "
                + option("keep", label)
            )

    def remove_rows(self, rows: Sequence[int] | Mask) -> None:
        self.is_selected[np.flatnonzero(self.is_selected)[rows]] = False

    def drop_rows(self, label_names: Sequence[str]) -> None:
        """Remove the rows that have a label of `options.drop` in one of these columns."""
        options = self.options
        if not options.drop:
            return
        first_cells = [self.encode_column(at)[0][:2] for at in self.chunks if not self.names[at]]
        known = [*self.names, *chain(*first_cells)]
        for name in label_names:
            labels, codes = self.labels(name)
            self.remove_rows(np.array(list(map(options.is_dropped, labels)), bool)[codes])
            known += self.encode_column(self.place(name))[0]
        for name in () if options.is_second else options.drop:
            if name != "#" and folded(name) not in map(folded, known):
                cause = checks.unknown("label", name, filter(None, known[:40]))
                raise ValueError(f"cannot drop it: {cause}")

    def drop_totals(
        self,
        label_names: Sequence[str],
        number_names: Sequence[str],
        *,
        rejects_summaries: bool = False,
        rejects_unnamed: bool = False,
        is_probability: bool = False,
    ) -> None:
        """Remove the rows that `find_totals` finds in these columns.

        Args:
            rejects_unnamed: Whether to raise for a sum whose label does not say that it is one.
            is_probability: As in `numbers`.
        """
        columns, options = list(map(self.labels, label_names)), self.options
        if not (rejects_summaries or np.any(find_named_totals(columns, options))):
            return
        values = np.array([self.numbers(x, is_probability=is_probability) for x in number_names]).T
        totals = find_totals(values, columns, options, rejects_summaries=rejects_summaries)
        (labels, codes), rows = columns[0], self.rows
        if totals:
            lines = [describe_line(f"row {rows[at]}", labels[codes[at]]) for at in totals]
            options.notices.append(f"{format_left_out(lines)}, as the sum of other rows")
            self.remove_rows(totals)
        values, codes = np.delete(values, totals, 0), np.delete(codes, totals)
        sums = find_unnamed_totals(values, self.rows) if rejects_unnamed else []
        if sums and not options.is_kept(label := labels[codes[sums[0]]]):
            advice = advise_on_sums([labels[code] for code in codes[sums]])
            cause = f"{checks.shown(label)} is the sum of other rows; {advice}"
            raise self.fault(label_names[0], sums[0], cause)

    def check_same_unit(self, first: str, second: str) -> None:
        """Raise if the headings or the row of units give these columns different units."""
        indices = map(self.place, (first, second))
        units = [find_unit(self.units.get(at) or self.names[at]) for at in indices]
        if all(units) and units[0] != units[1] and not self.options.is_kept(second):
            raise ValueError(
                f"{checks.shown(first)} and {checks.shown(second)} are in different units; convert "
                f"them, or pass {option('keep', second)} to read them as they are"
            )

    def check_unused(self, used_names: Collection[str], remedy: str | None) -> None:
        """Name the other columns. With a `remedy`, raise for one that holds numbers.

        Args:
            remedy: Advice, in which "{drop}" stands for the option that leaves the column out.
        """
        options, lines, numeric = self.options, [], {}
        for index in sorted(self.chunks.keys() - set(map(self.place, used_names))):
            labels, codes = self.encode_column(index)
            cells = [labels[code] for code in dict.fromkeys(codes[self.is_selected].tolist())]
            cells = [cell for cell in cells if cell]
            name = self.names[index] or "".join(cells[:1])
            # pandas, R and people number the rows in the first column.
            is_serial = index == min(self.chunks) and counts_from(cells) is not None
            if not cells or options.is_dropped(name) or (is_serial and not self.names[index]):
                continue
            lines.append(describe_line(options.column(index), name))
            if not is_serial and any(map(is_number, cells)):
                numeric[name] = lines[-1]
        if remedy and numeric:
            advice = " and ".join(option("drop", name) for name in islice(numeric, MAX_LISTED))
            raise ValueError(
                f"the numbers in {format_list([*numeric.values()], MAX_LISTED)} are not used; "
                + remedy.replace("{drop}", advice)
            )
        if lines:
            options.notices.append(format_left_out(lines))


def merge_labels(codes: Codes, new_labels: list[str]) -> Coded:
    """Give one code to each label in `new_labels`, which has an entry for each old code."""
    code_of = {label: code for code, label in enumerate(dict.fromkeys(new_labels))}
    return list(code_of), np.array([code_of[label] for label in new_labels], np.intp)[codes]


def advise_roles(roles: Collection[str]) -> str:
    """Return the `remedy` for `Columns.check_unused` in a table that has these roles."""
    return (
        f"pass {format_column_option('ROLE')} with one of the roles {', '.join(roles)}; "
        "or leave them out with {drop}"
    )
