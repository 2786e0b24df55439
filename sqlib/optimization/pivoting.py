"""The dual simplex method on many small programs at once, which differ in their right-hand sides.

A call to HiGHS has a fixed cost, however few pivots follow. Here one array operation makes a pivot
in every member of a batch. A solution counts only after `Family.optimal` has passed it.
"""

from typing import Any, NamedTuple

import numpy as np

from sqlib._checks import Array, Indices, Mask
from sqlib.optimization.basis import TOLERANCE, Family

MAX_ROWS = 40  # past this, dense updates cost more than HiGHS's sparse ones
_STRAGGLERS = 3  # so few are cheaper to leave to HiGHS
_FLIPS = 24
_MEMORY = 300_000  # numbers, for the bases that are kept


class _Bases(NamedTuple):
    """Dual feasible bases, one along each first axis.

    Each has the stage's own rows and a few slots for cuts. Its variables are the program's, and
    then a slack for each of those rows.
    """

    rows: Indices
    head: Indices  # the basic variables
    inverse: Array
    values: Array
    reduced: Array
    room: Array  # 1 at a lower bound, -1 at an upper bound, 0 if basic or fixed

    def take(self, chosen: Any) -> "_Bases":
        return _Bases(*(array[chosen] for array in self))


class DualSimplex:
    """A solver for a dense `family` with fixed costs, whose rows from `own` on are cuts.

    It keeps its recent optimal bases. Each gives a lower bound for any right-hand side, and a new
    member starts from the one whose bound is highest.
    """

    def __init__(self, family: Family, own: int) -> None:
        self.family, self.own, self.width = family, own, len(family.lower)
        self.used = np.flatnonzero(family.matrix[own:].any(axis=0))
        # No more cuts can bind than they have variables, so one slot is always free.
        self.size = own + (len(self.used) + 1 if len(self.used) else 0)
        slack = np.full(self.size, np.inf)
        slack[:own][family.equal[:own]] = 0
        self.lower = np.append(family.lower, np.zeros(self.size))
        self.upper = np.append(family.upper, slack)
        self.capacity = int(np.clip(_MEMORY // (self.size**2 + 3 * len(self.lower)), 64, 1024))
        self.step = min(self.capacity, 256)  # members at a time, which keeps them in the cache
        self._planes = np.zeros((self.capacity, family.rhs.shape[1]))
        self._next = 0

    def start(self, x: Array, basic: Indices) -> bool:
        """Begin from a solution by HiGHS and its basic variables. Tell whether that worked."""
        own, size = self.own, self.size
        loose = np.zeros(len(basic), dtype=bool)
        loose[-1 - basic[basic < 0]] = True
        binding = own + np.flatnonzero(~loose[own:])
        taken = own + len(binding)
        rows = np.concatenate([np.arange(own), binding, np.full(size - taken, own)])
        slacks = np.append(np.flatnonzero(loose[:own]), np.arange(taken, size))
        head = np.append(basic[basic >= 0], self.width + slacks)
        matrix = np.hstack([self.family.matrix[rows], np.eye(size)])
        try:
            inverse = np.linalg.inv(matrix[:, head])
        except np.linalg.LinAlgError:
            return False
        values, cost = (np.append(a, np.zeros(size)) for a in (x, self.family.cost[:, -1]))
        room = (values <= self.lower) * 1.0 - (values >= self.upper)
        room[head] = 0
        first = (rows, head, inverse, values, cost - cost[head] @ inverse @ matrix, room)
        self._kept = _Bases(*(np.repeat(a[None], self.capacity, axis=0) for a in first))
        self._planes[:, -1] = -1e300
        return True

    def solve(self, sides: Array) -> tuple[Mask, Array, Array]:
        """Tell which of at most `step` members were solved. Give their solutions and duals."""
        family, count = self.family, sides.shape[1]
        rhs, cuts = sides.T @ family.rhs.T, family.matrix[self.own :, self.used]
        bases = self._kept.take((sides.T @ self._planes.T).argmax(axis=1))
        final, left = bases.take(np.arange(count)), np.arange(count)
        with np.errstate(all="ignore"):
            for _ in range(10 + 3 * self.size):
                excess = self._excess(bases, rhs, cuts)
                going = excess.any(axis=1)
                if not going.all():
                    for array, latest in zip(final, bases, strict=True):
                        array[left[~going]] = latest[~going]
                    bases, rhs, excess = bases.take(going), rhs[going], excess[going]
                    left = left[going]
                if len(left) <= _STRAGGLERS:
                    break
                self._pivot(bases, excess, cuts)

            x, y = final.values[:, : self.width].T, np.zeros((len(family.rhs), count))
            np.subtract.at(
                y, (final.rows, np.arange(count)[:, None]), final.reduced[:, self.width :]
            )
            solved = family.optimal(x, y, np.ones((1, 1)), sides, np.empty((0, count)), TOLERANCE)
        solved[left] = False
        x, y = x[:, solved], y[:, solved]
        self._keep(final.take(solved), x, y, sides[:, solved])
        return solved, x, y

    def _keep(self, bases: _Bases, x: Array, y: Array, sides: Array) -> None:
        places = (self._next + np.arange(x.shape[1])) % self.capacity
        self._next += len(places)
        for array, new in zip(self._kept, bases, strict=True):
            array[places] = new
        slopes = y.T @ self.family.rhs[:, :-1]
        heights = self.family.cost[:, -1] @ x - (slopes * sides[:-1].T).sum(axis=1)
        self._planes[places] = np.column_stack([slopes, heights])

    def _excess(self, bases: _Bases, rhs: Array, cuts: Array) -> Array:
        """Bring the basic variables up to date, and return how far each is past a bound."""
        own, each = self.own, np.arange(len(rhs))[:, None]
        x, slacks = bases.values[:, : self.width], rhs.copy()
        slacks[:, :own] -= x @ self.family.matrix[:own].T
        slacks[:, own:] -= x[:, self.used] @ cuts.T
        residual = slacks[each, bases.rows] - bases.values[:, self.width :]
        bases.values[each, bases.head] += (bases.inverse @ residual[..., None])[..., 0]
        if self.size > own:
            limits = rhs[:, own:] + 1e-14 * abs(rhs[:, own:])  # rounding is no violation
            self._load_worst_cut(bases, limits - x[:, self.used] @ cuts.T)
        basic = bases.values[each, bases.head]
        excess = basic - np.minimum(
            np.maximum(basic, self.lower[bases.head]), self.upper[bases.head]
        )
        return np.where(abs(excess) > TOLERANCE, excess, 0.0)

    def _load_worst_cut(self, bases: _Bases, slacks: Array) -> None:
        """Put the most violated cut into a slot whose slack is basic."""
        width, each = self.width, np.arange(len(slacks))
        worst, place = slacks.argmin(axis=1), bases.head.argmax(axis=1)
        slot, row = bases.head[each, place] - width, self.own + worst
        entries = self.family.matrix[row[:, None], np.minimum(bases.head, width - 1)]
        line = -((entries * (bases.head < width))[:, None] @ bases.inverse)[:, 0]
        line[each, slot] = 1
        bases.inverse[each, place], bases.rows[each, slot] = line, row
        bases.values[each, width + slot] = slacks[each, worst]

    def _pivot(self, bases: _Bases, excess: Array, cuts: Array) -> None:
        """Make one pivot in each basis, by steepest edge and the long-step ratio test."""
        own, width, each = self.own, self.width, np.arange(len(excess))
        matrix, inverse = self.family.matrix, bases.inverse
        place = (excess**2 / np.einsum("nij,nij->ni", inverse, inverse)).argmax(axis=1)
        over, leaving = excess[each, place], bases.head[each, place]
        line = np.sign(over)[:, None] * inverse[each, place]
        row = np.concatenate([line[:, :own] @ matrix[:own], line], axis=1)
        if self.size > own:
            row[:, self.used] += (line[:, None, own:] @ cuts[bases.rows[:, own:] - own])[:, 0]

        # Variables flip to their other bound, cheapest first, until the next would overshoot.
        relief = row * bases.room
        ratio = np.where(relief > TOLERANCE, bases.reduced / row, np.inf)
        order = ratio.argsort(axis=1)[:, :_FLIPS]
        reach = np.cumsum(relief[each[:, None], order] * (self.upper - self.lower)[order], axis=1)
        reach[:, -1] = np.inf
        flips = (reach >= abs(over)[:, None]).argmax(axis=1)
        entering = order[each, flips]
        members, ranks = np.nonzero(np.arange(order.shape[1]) < flips[:, None])
        flipped = members, order[members, ranks]
        bases.room[flipped] *= -1
        bases.values[flipped] = np.where(
            bases.room[flipped] > 0, self.lower[flipped[1]], self.upper[flipped[1]]
        )

        row *= ratio[each, entering][:, None]
        bases.reduced[:] -= row
        bases.values[each, leaving] = np.where(over > 0, self.upper[leaving], self.lower[leaving])
        bases.room[each, leaving] = -np.sign(over) * (self.upper > self.lower)[leaving]
        bases.room[each, entering], bases.head[each, place] = 0, entering

        column = np.where(
            entering[:, None] < width,
            matrix[bases.rows, np.minimum(entering, width - 1)[:, None]],
            entering[:, None] == width + np.arange(self.size),
        )
        column = (inverse @ column[..., None])[..., 0]
        line = inverse[each, place] / column[each, place][:, None]
        inverse -= np.einsum("ni,nj->nij", column, line)
        inverse[each, place] = line
