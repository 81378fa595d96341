"""For each ordered pair of clusters, the rows that could go from one to the other, by cost.

Prices add the same to all rows of a route, so its order lasts. Each is a pairing heap (Fredman et
al., 1986). A row that has left stays in its heaps until it comes to the top.
"""

from typing import NamedTuple

import numpy as np

from dkmeans.kernels.compiling import inline, subroutine

NONE = -1
OUT, IN = 0, 1  # the two ways to walk a route, and the columns of `Routes.ends` that they lead to
_OPTION, _CHILD, _SIBLING = range(3)
BYTES_PER_ENTRY, BYTES_PER_ROUTE = 20, 28


class Options(NamedTuple):
    """The clusters that each row may go to."""

    labels: np.ndarray  # (n, m) int32; one may be listed twice
    costs: np.ndarray  # (n, m) float64
    slots: np.ndarray  # (n,) int8: the option that it takes


class Routes(NamedTuple):
    """Entries and routes are handed out in order, and never given back."""

    entries: np.ndarray  # (e, 3) int32: row * m + slot, first child, next sibling
    keys: np.ndarray  # (e,): what the move adds to the row's cost
    ends: np.ndarray  # (r, 2) int32: where a route leads to, and where it comes from
    following: np.ndarray  # (2, r) int32: the next route of the same cluster, each way
    tops: np.ndarray  # (r,) int32 entries
    least: np.ndarray  # (r,): their keys, or infinity
    first: np.ndarray  # (2, k) int32 routes
    towards: np.ndarray  # (k,) int32: routes by end; valid if they come from the cluster in hand
    used: np.ndarray  # entries and routes

    @classmethod
    def room_for(cls, options: Options, k: int) -> "Routes":
        n, m = options.labels.shape
        e = (m - 1) * (n + n // 4 + 2 * k) + 1
        r = min(e, k * k)
        return cls(
            np.empty((e, 3), np.int32),
            np.empty(e),
            np.empty((r, 2), np.int32),
            np.empty((2, r), np.int32),
            np.empty(r, np.int32),
            np.empty(r),
            np.empty((2, k), np.int32),
            np.empty(k, np.int32),
            np.empty(2, np.int64),
        )


@subroutine
def lay_out(routes: Routes, options: Options, order: np.ndarray) -> None:
    """Start afresh, with the rows in an order that keeps those of a cluster together."""
    routes.first[:], routes.towards[:], routes.used[:] = NONE, NONE, 0
    for i in order:
        _enter(routes, options, i)


@subroutine
def move(routes: Routes, options: Options, option: int) -> None:
    """Let a row take another of its options."""
    i, slot = divmod(option, options.labels.shape[1])
    options.slots[i], route = slot, routes.first[OUT, options.labels[i, slot]]
    while route != NONE:
        routes.towards[np.uint32(routes.ends[np.uint32(route), OUT])] = route
        route = routes.following[OUT, np.uint32(route)]
    _enter(routes, options, i)


@subroutine
def cheapest(routes: Routes, options: Options, route: int) -> int:
    """The option of the route's cheapest row, or NONE. Afterwards `least` is its key."""
    while routes.tops[route] != NONE:
        option = routes.entries[routes.tops[route], _OPTION]
        i = option // options.labels.shape[1]
        if options.labels[i, options.slots[i]] == routes.ends[route, IN]:
            return option
        _set_top(routes, route, _without_top(routes, routes.tops[route]))
    return NONE


@subroutine
def _enter(routes: Routes, options: Options, i: int) -> None:
    labels, costs, own = options.labels[i], options.costs[i], options.slots[i]
    source = labels[own]
    for slot in range(len(labels)):
        target = labels[slot]
        if target == source:
            continue
        route = routes.towards[target]
        if route == NONE or routes.ends[route, IN] != source:
            route = routes.towards[target] = routes.used[1]
            routes.used[1] += 1
            routes.ends[route, OUT], routes.ends[route, IN] = target, source
            routes.following[OUT, route], routes.first[OUT, source] = (
                routes.first[OUT, source],
                route,
            )
            routes.following[IN, route], routes.first[IN, target] = routes.first[IN, target], route
            routes.tops[route] = NONE
        entry = routes.used[0]
        routes.used[0] += 1
        routes.entries[entry, _OPTION] = i * len(labels) + slot
        routes.entries[entry, _CHILD] = routes.entries[entry, _SIBLING] = NONE
        routes.keys[entry] = costs[slot] - costs[own]
        _set_top(routes, route, _joined(routes, routes.tops[route], entry))


@inline
def _set_top(routes: Routes, route: int, entry: int) -> None:
    routes.tops[route], routes.least[route] = entry, routes.keys[entry] if entry != NONE else np.inf


@inline
def _joined(routes: Routes, a: int, b: int) -> int:
    """The top of two heaps as one. Only `a` may be NONE."""
    if a == NONE:
        return b
    if routes.keys[b] < routes.keys[a]:
        a, b = b, a
    routes.entries[b, _SIBLING], routes.entries[a, _CHILD] = routes.entries[a, _CHILD], b
    return a


@inline
def _without_top(routes: Routes, top: int) -> int:
    """Join the children in pairs, and then those from the last to the first."""
    entries, a, pairs = routes.entries, routes.entries[top, _CHILD], NONE
    while a != NONE:
        b = entries[a, _SIBLING]
        rest = entries[b, _SIBLING] if b != NONE else NONE
        pair = _joined(routes, b, a)
        entries[pair, _SIBLING], pairs, a = pairs, pair, rest
    top = NONE
    while pairs != NONE:
        rest = entries[pairs, _SIBLING]
        top, pairs = _joined(routes, top, pairs), rest
    return top
