"""One site's turn in the holistic algorithm. The steps are numbered as in the paper."""

from typing import NamedTuple

import numpy as np

from telcocdn.jit import compiled, lean
from telcocdn.model.arrays import Bools, Floats, Ints
from telcocdn.planners.hetnet.problem import Problem, gain, reach

# A smaller gain may be rounding error, and two sites could then swap copies for ever.
_NOISE = 1e-12


class _Lists(NamedTuple):
    gain: Floats
    """By representation, what a copy at this site adds, given the other sites' copies."""
    held: Ints
    """The paper's D, with each owner's copies together."""
    first: Ints
    """By owner, where its copies that are left start in `held`."""
    end: Ints
    wanted: Ints
    """The paper's I."""
    smallest: Floats
    """A binary tree of the least sizes over `wanted`. One that is dealt with counts as infinite."""
    holds: Bools
    free: Floats
    """The site's room, as its only entry."""
    unspent: Floats


def take_turn(problem: Problem, stored: Bools, site: int) -> int:
    """Improve one site's copies in place, and return the number of replacements."""
    gains, holds = _gains(problem, stored, site), stored[:, site].copy()
    useless = int(np.count_nonzero(holds & (gains <= 0)))
    holds &= gains > 0
    stored[:, site] = holds
    free, unspent = problem.room(stored)

    held, wanted = np.flatnonzero(holds), np.flatnonzero(~holds & (gains > 0))
    held = held[np.lexsort((gains[held], problem.owner[held]))]  # Step 1
    wanted = wanted[np.argsort(-gains[wanted], kind="stable")]  # Step 2
    edges = np.searchsorted(problem.owner[held], np.arange(len(unspent) + 1))
    tree = _tree(problem.size_bytes[wanted])
    first, end, room = edges[:-1].copy(), edges[1:], free[site : site + 1]
    lists = _Lists(gains, held, first, end, wanted, tree, holds, room, unspent)
    replacements = _replace(problem, lists, np.empty_like(first))
    stored[:, site] = holds
    # Dropping a useless copy and filling its room is one replacement.
    return max(replacements, useless)


def _tree(sizes: Floats) -> Floats:
    levels = [np.full(1 << len(sizes).bit_length(), np.inf)]
    levels[0][: len(sizes)] = sizes
    while len(levels[-1]) > 1:
        levels.append(np.minimum(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate([[np.inf], *reversed(levels)])


@compiled
def _gains(problem: Problem, stored: Bools, site: int) -> Floats:
    gains, best = np.empty(len(stored)), np.zeros(len(problem.closeness))
    for rep in range(len(stored)):
        reach(problem, stored, rep, site, best)
        gains[rep] = gain(problem, rep, site, best)
    return gains


@compiled
def _replace(problem: Problem, lists: _Lists, upto: Ints) -> int:
    replacements = 0
    for place in range(len(lists.wanted)):  # Steps 3 and 7
        rep = lists.wanted[place]
        if lists.holds[rep] or not _worth_the_room(problem, lists, rep, upto):
            continue
        replacements += 1
        dropped = False
        for owner in range(len(upto)):  # Step 5
            for at in range(lists.first[owner], upto[owner]):
                _set(problem, lists, lists.held[at], False)
                dropped = True
            lists.first[owner] = upto[owner]
        _set(problem, lists, rep, True)
        _strike(lists.smallest, place)
        while dropped and lists.smallest[1] <= lists.free[0]:  # Step 6
            fitting = _first_within(lists.smallest, lists.free[0])
            filler = lists.wanted[fitting]
            _strike(lists.smallest, fitting)
            if problem.size_bytes[filler] <= lists.unspent[problem.owner[filler]]:
                _set(problem, lists, filler, True)
    return replacements


@lean
def _worth_the_room(problem: Problem, lists: _Lists, rep: int, upto: Ints) -> bool:
    """Step 4. Write into `upto` how far each owner's copies must go, and say whether that pays."""
    own, loss = problem.owner[rep], 0.0
    lacks = problem.size_bytes[rep] - lists.free[0]
    owes = problem.size_bytes[rep] - lists.unspent[own]
    for owner in range(len(upto)):
        upto[owner] = lists.first[owner]
    while lacks > 0 or owes > 0:
        least, giver = np.inf, own
        for owner in range(len(upto)):
            # Only the owner's own copies free its lease.
            offers = upto[owner] < lists.end[owner] and (owes <= 0 or owner == own)
            if offers and lists.gain[lists.held[upto[owner]]] < least:
                least, giver = lists.gain[lists.held[upto[owner]]], owner
        loss += least
        if loss >= lists.gain[rep] * (1 - _NOISE):
            return False
        size = problem.size_bytes[lists.held[upto[giver]]]
        lacks, owes = lacks - size, owes - size * (giver == own)
        upto[giver] += 1
    return True


@lean
def _set(problem: Problem, lists: _Lists, rep: int, holds: bool) -> None:
    size = problem.size_bytes[rep] if holds else -problem.size_bytes[rep]
    lists.holds[rep] = holds
    lists.free[0] -= size
    lists.unspent[problem.owner[rep]] -= size


@lean
def _first_within(tree: Floats, room: float) -> int:
    node = 1
    while node < len(tree) // 2:
        node = 2 * node if tree[2 * node] <= room else 2 * node + 1
    return node - len(tree) // 2


@lean
def _strike(tree: Floats, place: int) -> None:
    node = place + len(tree) // 2
    tree[node] = np.inf
    while node > 1:
        node //= 2
        tree[node] = min(tree[2 * node], tree[2 * node + 1])
