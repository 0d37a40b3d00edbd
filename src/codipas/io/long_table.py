"""Long tables: a game with a row per pair of actions, or a policy with one per state and action.

A table of states has such rows for each state and next state, and holds a Markov game.
"""

import csv
from collections.abc import Sequence
from itertools import product
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import cell_text
from codipas.games.cells import ROLES, ROUNDING, cells_of
from codipas.games.game import Game
from codipas.games.markov import MarkovGame, has_own_start

from .document import unknown_state
from .options import NAME_THE_DISCOUNT, Options, Range, option, place_in, places_of, plain_name
from .tables.columns import Columns, advise_roles
from .tables.sides import check_loss_signs
from .tables.surroundings import Codes
from .tables.table import LONG_OPTIONS, open_table

# These are the columns, each with the headings that it may have.
HEADINGS = {
    "state": ("state", "from state", "current state"),
    "attacker": ("attacker", "attacker action"),
    "defender": ("defender", "defender action"),
    "payoff": ("payoff", "attacker payoff", "reward", "attacker reward", "attacker utility"),
    "next state": ("next state", "next", "to state"),
    "probability": ("probability", "chance", "prob", "transition probability"),
    "start": ("start", "start probability", "start prob", "start chance", "initial probability"),
    "discount": ("discount", "discount factor"),
    "defender payoff": ("defender payoff", "defender reward", "defender utility"),
    "defender loss": ("defender loss", "defender losses"),
}
CELL_COLUMNS = ("attacker", "defender", "payoff")
STATE_COLUMNS = ("state", *CELL_COLUMNS, "next state")
DEFENDER_SIGNS = {"defender payoff": 1, "defender loss": -1}
# As a next state, each means that play ends, unless a state has that name.
ENDS = ("end", "(end)", "terminal")
FILE_OPTIONS = (*LONG_OPTIONS, "header", "separator", "encoding", "sheet", "range")


Roles: TypeAlias = dict[str, list[str]]


class RowCells:
    """Finds the cell that each row is about. Cells are counted by state, row and column.

    Attributes:
        attacker, defender: Each state's actions.
        cell: The cell of each row.
        first_rows: The first row of each cell.
    """

    def __init__(self, table: Columns, names: dict[str, str]) -> None:
        self.states, self.state = [""], np.zeros(len(table.rows), np.intp)
        if "state" in names:
            self.states, self.state = filled_labels(table, names["state"])
        self.attacker, a = own_actions(table, names["attacker"], self.state)
        self.defender, b = own_actions(table, names["defender"], self.state)
        self.widths = np.array(list(map(len, self.defender)))
        self.firsts = np.append(0, (self.widths * list(map(len, self.attacker))).cumsum())
        self.cell = self.firsts[self.state] + a * self.widths[self.state] + b
        present, self.first_rows = np.unique(self.cell, return_index=True)
        if "state" not in names and len(present) < len(self.cell):
            again = np.setdiff1d(np.arange(len(self.cell)), self.first_rows)[0]
            raise ValueError(
                f"row {table.rows[again]} repeats {self.name(self.cell[again])}, so it seems to be "
                "a log of rounds, which estimate_from_log (codipas estimate) reads"
            )
        if len(present) < self.firsts[-1]:
            missing = int((np.append(present, -1) != np.arange(len(present) + 1)).argmax())
            raise ValueError(
                f"there is no row for {self.name(missing)}; each pair needs one, "
                "with its labels spelled alike in every row"
            )

    def name(self, cell: int) -> str:
        s = int(np.searchsorted(self.firsts, cell, side="right")) - 1
        row, column = divmod(cell - self.firsts[s], self.widths[s])
        a, b = checks.shown(self.attacker[s][row]), checks.shown(self.defender[s][column])
        state = f"state {checks.shown(self.states[s])} with " if self.states[s] else ""
        return f"{state}actions {a} and {b}"

    def matrices(self, values: Array) -> list[Array]:
        """Arrange a value for each cell as a matrix for each state."""
        parts = np.split(values, self.firsts[1:-1])
        return [part.reshape(-1, width) for part, width in zip(parts, self.widths, strict=True)]


def cell_game(table: Columns, name: str, roles: Roles) -> Game:
    """Read a matrix game that has a row for each cell."""
    own_roles = {role: roles[role] for role in (*CELL_COLUMNS, *DEFENDER_SIGNS)}
    names = select_data(table, "a table of cells", own_roles, CELL_COLUMNS)
    rows = RowCells(table, names)
    payoffs, own = both_payoffs(table, names, rows.cell, np.ones(len(rows.cell)))
    labels = rows.attacker[0], rows.defender[0]
    matrix, defender = rows.matrices(payoffs)[0], None if own is None else rows.matrices(own)[0]
    return Game(matrix, None, 0, *labels, name, defender_matrix=defender)


def markov_game(table: Columns, name: str, roles: Roles) -> MarkovGame:
    from scipy.sparse import csr_array

    names = select_data(table, "a table of states", roles, STATE_COLUMNS)
    table.merge_spellings([names["state"], names["next state"]])
    rows = RowCells(table, names)
    target = next_states(table, names["next state"], rows.states)
    check_twins(table, names["state"], rows, target)
    chance = chances(table, names, rows)
    payoffs, own = both_payoffs(table, names, rows.cell, chance)
    goes_on, start, discount = target >= 0, None, table.options.discount
    if "start" in names:
        start = np.nan_to_num(one_each(table, names["start"], rows.state))
    if discount is None and "discount" in names:
        discount = one_each(table, names["discount"], np.zeros_like(rows.state))[0]
    if discount is None or np.isnan(discount):
        raise ValueError(f"{NAME_THE_DISCOUNT}, or add a column named 'discount'")
    moves = chance[goes_on], (rows.cell[goes_on], target[goes_on])
    return MarkovGame(
        rows.matrices(payoffs),
        csr_array(moves, (len(payoffs), len(rows.states))),
        discount,
        defender_payoffs=None if own is None else rows.matrices(own),
        start=start,
        may_end=not goes_on.all(),
        states=rows.states,
        attacker_actions=rows.attacker,
        defender_actions=rows.defender,
        name=name,
    )


def select_data(table: Columns, kind: str, roles: Roles, required: Sequence[str]) -> dict[str, str]:
    """Remove the rows that are no data, and return the heading of each role that has a column."""
    options = table.options
    options.allow(kind, *FILE_OPTIONS)
    names = table.find_roles(roles, required)
    if names.keys() >= DEFENDER_SIGNS.keys():
        raise ValueError("it has the defender's payoffs and its losses; drop one of the columns")
    label_names = [names[role] for role in required if role != "payoff"]
    # Every row has its own next state, or else its own label in the last column.
    ordered_names = label_names if "state" in names else sorted(label_names, key=table.place)
    table.fill_blocks(ordered_names)
    table.drop_rows(label_names)
    payoff_names = [names[role] for role in ("payoff", *DEFENDER_SIGNS) if role in names]
    table.drop_totals(label_names, payoff_names, rejects_summaries="state" not in names)
    if not len(table.rows):
        raise ValueError("it has headings, but no rows")
    table.check_unused(names.values(), advise_roles(roles))
    if options.transpose or (options.costs and names.keys() & DEFENDER_SIGNS):
        options.notices.append(
            "its headings name the players, but transpose (--transpose) swaps their actions, and "
            "costs (--costs) negates the numbers of both"
        )
    return names


def filled_labels(table: Columns, name: str, hint: str = "") -> tuple[list[str], Codes]:
    labels, codes = table.labels(name)
    if "" in labels:
        at = int((codes == labels.index("")).argmax())
        hint = hint or "every row needs its own"
        if at and (codes[at:] == codes[at]).all():
            rows = Range(1, int(table.rows[at - 1]), 0, len(table.names) - 1)
            hint += f"; if the table ends above this row, pass {option('range', str(rows))}"
        raise table.fault(name, at, f"the cell is empty; {hint}")
    return labels, codes


def own_actions(table: Columns, name: str, state: Codes) -> tuple[list[list[str]], Codes]:
    """Return each state's actions in order of first use, and each row's place among them."""
    labels, codes = filled_labels(table, name)
    _, rows, which = np.unique(state * len(labels) + codes, return_index=True, return_inverse=True)
    by_state: list[list[str]] = [[] for _ in range(state.max() + 1)]
    places = np.empty(len(rows), np.intp)
    for at in np.argsort(rows).tolist():
        own = by_state[state[rows[at]]]
        places[at] = len(own)
        own.append(labels[codes[rows[at]]])
    return by_state, places[which]


def next_states(table: Columns, name: str, states: list[str]) -> Codes:
    """Return each row's next state, with −1 for an end of play."""
    labels, codes = filled_labels(table, name, "write 'end' where play ends")
    places = {state: at for at, state in enumerate(states)}
    for at, label in enumerate(labels):
        if label not in places and label.lower() not in ENDS:
            cause = f"{unknown_state(label, states)}. Give it rows of its own, or write 'end'"
            raise table.fault(name, int((codes == at).argmax()), cause)
    return np.array([places.get(label, -1) for label in labels])[codes]


def check_twins(table: Columns, name: str, rows: RowCells, target: Codes) -> None:
    """A state that no row leads to may be another one with a stray point. Play starts there too."""
    reached = {rows.states[s].rstrip(".") for s in np.unique(target[target >= 0])}
    for s in np.setdiff1d(rows.state, target):
        if (label := rows.states[s]).rstrip(".") in reached and not table.options.is_kept(label):
            row = int((rows.state == s).argmax())
            cause = f"no row leads to {checks.shown(label)}; respell it, or pass "
            raise table.fault(name, row, cause + option("keep", label))


def chances(table: Columns, names: dict[str, str], rows: RowCells) -> Array:
    """Return each row's probability. A pair of actions with one row needs none."""
    name, chance = names.get("probability"), np.ones(len(rows.cell))
    if name:
        chance = table.numbers(name, is_probability=True)
        chance[np.isnan(chance) & (np.bincount(rows.cell)[rows.cell] == 1)] = 1.0
        refuse_any(table, name, np.isnan(chance), "the cell is empty")
        refuse_any(table, name, chance < 0, "it is below 0")
    sums = np.bincount(rows.cell, chance)
    if (wrong := abs(sums - 1) > ROUNDING).any():
        at = int(wrong.argmax())
        cause = f"the probabilities of {rows.name(at)} sum to {sums[at]:.10g}"
        if not name:
            cause += "; add a column named 'probability'"
        elif sums[at] < 1:
            cause += "; if play ends with the rest, add a row whose next state is 'end'"
        cause = "; ".join([cause, *table.options.notices])
        raise table.fault(name or names["next state"], rows.first_rows[at], cause)
    chance /= np.where(abs(sums - 1) > 1e-13, sums, 1.0)[rows.cell]
    return chance


def both_payoffs(
    table: Columns, names: dict[str, str], cell: Codes, chance: Array
) -> tuple[Array, Array | None]:
    """Return each cell's payoff to the attacker, and to the defender if the table has that."""
    payoffs = mean_payoffs(table, names["payoff"], cell, chance)
    for column, sign in DEFENDER_SIGNS.items():
        if column in names:
            own = mean_payoffs(table, names[column], cell, chance)
            check_loss_signs(names[column], own, sign < 0, table.options)
            return payoffs, 0.0 + sign * own
    return payoffs, None


def mean_payoffs(table: Columns, name: str, cell: Codes, chance: Array) -> Array:
    """A pair of actions has one payoff, or one for each next state, whose mean counts."""
    given = table.numbers(name)
    low, high = extremes(given, cell)
    refuse_any(table, name, np.isnan(given) & (low != high)[cell], "the cell is empty")
    return np.where(low == high, low, np.bincount(cell, chance * np.nan_to_num(given)))


def one_each(table: Columns, name: str, group: Codes) -> Array:
    """Return each group's number, which may be given once or repeated, or else NaN."""
    given = table.numbers(name, is_probability=True, is_optional=True)
    low, high = extremes(given, group)
    if (differs := given > low[group]).any():
        at = int(differs.argmax())
        cause = f"it is {given[at]:g} here, but {low[group[at]]:g} in another row"
        raise table.fault(name, at, cause)
    return high


def refuse_any(table: Columns, name: str, wrong: NDArray[np.bool_], cause: str) -> None:
    if wrong.any():
        raise table.fault(name, int(wrong.argmax()), cause)


def extremes(values: Array, group: Codes) -> tuple[Array, Array]:
    low, high = np.full((2, group.max() + 1), np.nan)
    np.fmin.at(low, group, values)
    np.fmax.at(high, group, values)
    return low, high


def write_markov_csv(game: MarkovGame, file: IO[str], with_labels: bool) -> None:
    def written(labels: Sequence[str]) -> list[str]:
        if with_labels and len(set(labels) - {""}) < len(labels):
            raise ValueError(
                "a table tells states and actions by their labels, but some are empty or "
                "repeated; pass labels=False, or save the game as .json"
            )
        return list(map(cell_text, labels) if with_labels else map(str, range(len(labels))))

    cells: Any = cells_of(game)
    states, moves, ends = written(game.states), game.transitions, cells.transitions.terminations
    end = next((word for word in ENDS if word not in states), ENDS[0].upper())
    last = ["start", "discount"] if has_own_start(game) else ["discount"]
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    paid = {"payoff": cells.means(0).tolist()}
    if game.constant != 0:
        paid["defender payoff"] = cells.means(1).tolist()
    writer.writerow(["state", "attacker", "defender", *paid, "next state", "probability", *last])
    starts, targets, values = (x.tolist() for x in (moves.indptr, moves.indices, moves.data))
    for s in range(game.n_states):
        rows, columns = written(game.attacker_actions[s]), written(game.defender_actions[s])
        given = {"start": game.start[s].item(), "discount": "" if s else game.discount}
        once = [given[column] for column in last]
        for cell, actions in enumerate(product(rows, columns), cells.first_cells[s]):
            payoffs = [own[cell] for own in paid.values()]
            onward = [(states[targets[k]], values[k]) for k in range(*starts[cell : cell + 2])]
            if ends[cell]:
                onward.append((end, ends[cell].item()))
            for move in onward:
                writer.writerow([states[s], *actions, *payoffs, *move, *once])
                once = [""] * len(once)


# Chances that were rounded for print may miss their sum by this share.
ROUNDED = 0.0101


def read_policy(source: str, game: MarkovGame, side: int) -> Array:
    """Return the chances [state, action], padded with 0.

    The columns are `state`, `action` and `probability`. Without the last, each state has one row.
    With a column `player`, the other side's rows are skipped.
    """
    options, role = Options(), ROLES[side]
    actions = "action", *HEADINGS[role]
    with options.report(source):
        table = open_table(source, options, ["state", *actions, *HEADINGS["probability"]])
        return policy_in(table.columns(every=True), game, side, actions)


def policy_in(table: Columns, game: MarkovGame, side: int, headings: tuple[str, ...]) -> Array:
    action = next((name for name in headings if name in table), None)
    if "state" not in table or action is None:
        raise ValueError("a policy needs the columns state and action, and perhaps probability")
    chance = next((name for name in HEADINGS["probability"] if name in table), None)
    is_own = np.ones(len(table.rows), bool)
    if "player" in table:
        players, codes = table.labels("player")
        is_own = np.array([plain_name(player) == ROLES[side] for player in players])[codes]
    if "solution" in table and len(set(table.labels("solution")[1][is_own])) > 1:
        raise ValueError("it holds several solutions; keep the rows of the one to score")
    chances = np.ones(len(is_own))
    if chance is not None:
        chances = table.numbers(chance, used=is_own, is_probability=True)
        refuse_any(table, chance, is_own & np.isnan(chances), "the cell is empty")
        refuse_any(table, chance, is_own & (chances < 0), "it is below 0")
    cells, policy = cells_of(game), np.zeros((game.n_states, game.shape[side]))
    (states, state), (actions, played) = filled_labels(table, "state"), filled_labels(table, action)
    state_places = places_of(game.states)
    for row in np.flatnonzero(is_own).tolist():
        if (s := place_in(state_places, states[state[row]])) is None:
            raise table.fault("state", row, unknown_state(states[state[row]], game.states))
        own, label = cells.action_labels[side][s], actions[played[row]]
        if (a := place_in(places_of(own), label)) is None:
            raise table.fault(action, row, checks.unknown("action", label, own))
        policy[s, a] += chances[row]
    used = ("state", action, chance, "player", "solution", "attacker's value", "player's value")
    remedy = "a policy's chances go in a column named 'probability'" if chance is None else None
    table.check_unused([name for name in used if name and name in table], remedy)
    # A state with no choice needs no row.
    policy[(cells.action_counts[side] == 1) & ~policy.any(axis=1), 0] = 1.0
    return normalised(policy, game.states, ROLES[side])


def normalised(policy: Array, states: tuple[str, ...], role: str) -> Array:
    """Check that each state's chances add up to 1, or to 100."""
    sums = policy.sum(axis=1)
    is_whole = (abs(sums - 1) <= ROUNDED) | (abs(sums / 100 - 1) <= ROUNDED)
    if not is_whole.all():
        state, total = checks.shown(states[is_whole.argmin()]), sums[is_whole.argmin()]
        if not total:
            raise ValueError(f"it gives the {role} no action in state {state}")
        raise ValueError(f"the {role}'s chances in state {state} add up to {total:g}, and not 1")
    scaled: Array = policy / sums[:, None]
    return scaled
