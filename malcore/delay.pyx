"""The weights of one delayed term, in the form that the engine sums them."""

cimport cython
from libc.stdint cimport int64_t

from malcore._checks cimport LARGEST_COUNT, Owner, array_t, bounded
from malcore._layout.code cimport MAX_PHASES, PHASE_START
from malcore._layout.weights cimport (
    LEAF,
    MAX_LEVELS,
    ORDER,
    coupling_t,
    couplings_t,
    level_t,
    tap_t,
    taps_t,
    tree_t,
    weights_t,
)

__all__ = ["TREE_LEAF", "TREE_ORDER", "Weights"]

TREE_LEAF = LEAF
TREE_ORDER = ORDER

ctypedef struct tap_row_t:
    int64_t target, lag, source


@cython.final
cdef class Weights(Owner):
    """A weighted sum over a channel's past: taps, and for a long density a tree.

    Parameters
    ----------
    present
        For each phase, the weight of the channel's present value.
    taps, values
        Rows of (target phase, lag in steps, source phase), sorted by target, and their weights.
    tree
        None, or a `malcore.tree.Tree`.
    owners
        None if all entries of the channel share the weights. Otherwise the entry that each tap
        serves, in order within a target phase; `present` then has a row for each entry.
    """

    def __cinit__(self, present, taps, values, tree=None, owners=None):
        cdef int axes = 1 if owners is None else 2
        cdef array_t given = self.copy_floats("present", present, (-1,) * axes)
        cdef int64_t phases = given.shape[axes - 1]
        if phases not in (1, MAX_PHASES):
            raise ValueError(f"present has {phases} weights, but a step has 1 or 3 phases.")
        self.phases, self.layout.present = phases, <double*>given.data
        self.set_taps(taps, values)
        if owners is not None:
            if tree is not None:
                raise ValueError("tree must be None where entries have weights of their own.")
            self.layout.entries = bounded("entries", given.shape[0], 1, LARGEST_COUNT)
            self.set_owners(owners)
        if tree is not None:
            self.set_tree(tree)

    @property
    def reach(self):
        """Steps of the past that have weight."""
        return self.layout.reach

    @property
    def reaches(self):
        """The `reach` of each entry that has weights of its own."""
        cdef const taps_t* taps
        cdef int64_t entry, back, i
        cdef int phase
        found = []
        for entry in range(self.layout.entries):
            back = 0
            for phase in range(self.phases):
                taps = &self.layout.taps[phase]
                for i in range(taps.starts[entry], taps.starts[entry + 1]):
                    back = max(back, taps.items[i].back)
            found.append((back + self.phases - 1) // self.phases)
        return found

    @property
    def has_tree(self):
        return self.layout.tree.levels > 0

    cdef set_taps(self, taps, values):
        cdef weights_t* weights = &self.layout
        cdef array_t table = self.copy_indices(
            "taps", taps, (-1, sizeof(tap_row_t) // sizeof(int64_t)), 0, LARGEST_COUNT
        )
        cdef const tap_row_t* rows = <tap_row_t*>table.data
        cdef int64_t count = table.shape[0], target = 0, source, i
        cdef const double* given = <double*>self.copy_floats("values", values, (count,)).data
        cdef tap_t* packed = <tap_t*>self.reserve(count, sizeof(tap_t))
        cdef bint one_lag = count == self.phases
        for i in range(count):
            target = bounded("target phase", rows[i].target, target, self.phases - 1)
            source = bounded("source phase", rows[i].source, 0, self.phases - 1)
            if rows[i].lag == 0 and (source != PHASE_START or target == PHASE_START):
                raise ValueError("A tap reads a value of the current step before it is known.")
            packed[i] = tap_t(rows[i].lag * self.phases - source, given[i])
            if weights.taps[target].count == 0:
                weights.taps[target].items = &packed[i]
            weights.taps[target].count += 1
            weights.reach = max(weights.reach, rows[i].lag)
            one_lag &= target == source == i and rows[i].lag == rows[0].lag and given[i] == 1.0
        self.terms = count
        weights.whole_steps = weights.reach if one_lag else 0
        weights.window = weights.reach

    cdef set_owners(self, given):
        cdef weights_t* weights = &self.layout
        cdef int64_t count = 0, entry, i
        cdef int64_t* starts
        cdef int phase
        for phase in range(self.phases):
            count += weights.taps[phase].count
        cdef const int64_t* owners = <int64_t*>self.copy_indices(
            "owners", given, (count,), 0, weights.entries - 1
        ).data
        for phase in range(self.phases):
            starts = <int64_t*>self.reserve(weights.entries, sizeof(int64_t))
            entry = 0
            for i in range(weights.taps[phase].count):
                entry = bounded("owner", owners[i], entry, weights.entries - 1)
                starts[entry + 1] += 1
            for entry in range(weights.entries):
                starts[entry + 1] += starts[entry]
            weights.taps[phase].starts = starts
            owners += weights.taps[phase].count
        weights.whole_steps = 0

    cdef set_tree(self, given):
        cdef tree_t* tree = &self.layout.tree
        cdef int64_t leaf_values = LEAF * self.phases, furthest, i
        cdef level_t* level
        cdef list far = list(given.far)
        self.layout.whole_steps = 0
        tree.levels = bounded("levels", len(far), 1, MAX_LEVELS)
        tree.analyse = <double*>self.copy_floats(
            "analyse", given.analyse, (leaf_values, ORDER)
        ).data
        tree.merge = <double*>self.copy_floats("merge", given.merge, (2 * ORDER, ORDER)).data
        tree.split = <double*>self.copy_floats("split", given.split, (2, ORDER, ORDER)).data
        tree.synthesise = <double*>self.copy_floats(
            "synthesise", given.synthesise, (ORDER, leaf_values)
        ).data
        tree.size = leaf_values
        for i in range(tree.levels):
            level = &tree.level[i]
            furthest = self.set_couplings(&level.couplings, far[i], ORDER, LEAF << i)
            # An even count keeps the two halves of a span side by side.
            level.spans = (furthest + 3) // 2 * 2
            level.polynomial = tree.size
            level.moments = level.polynomial + ORDER
            tree.size = level.moments + level.spans * ORDER
        self.set_couplings(&tree.near, given.near, leaf_values, LEAF)
        bounded("window", self.layout.window, 0, LARGEST_COUNT)
        self.layout.reach = bounded("reach", given.reach, self.layout.reach, self.layout.window)

    cdef int64_t set_couplings(
        self, couplings_t* couplings, given, int64_t side, int64_t span
    ) except -1:
        """Take square matrices between spans of `span` steps, and return the furthest offset."""
        cdef array_t table = self.copy_indices("offsets", given.offsets, (-1,), 1, LARGEST_COUNT)
        cdef int64_t count = table.size, furthest = 0, i
        cdef const int64_t* offsets = <int64_t*>table.data
        cdef const int64_t* parities = <int64_t*>self.copy_indices(
            "parities", given.parities, (count,), 1, 3
        ).data
        cdef const double* matrices = <double*>self.copy_floats(
            "matrices", given.matrices, (count, side, side)
        ).data
        cdef coupling_t* items = <coupling_t*>self.reserve(count, sizeof(coupling_t))
        for i in range(count):
            items[i] = coupling_t(offsets[i], parities[i], matrices + i * side * side)
            furthest = max(furthest, offsets[i])
        couplings.items, couplings.count = items, count
        self.terms += count * side * side / <double>span
        self.layout.window = max(self.layout.window, (furthest + 1) * span)
        return furthest
