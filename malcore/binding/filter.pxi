# The weights of one delayed term, in the form that the engine sums them.

TREE_LEAF = LEAF
TREE_ORDER = ORDER


@cython.final
cdef class Filter(Owner):
    """A weighted sum over a channel's past: taps, and for a long density a tree.

    Parameters
    ----------
    own
        For each phase, the weight of the channel's present value.
    taps, weights
        Rows of (target phase, lag in steps, source phase), sorted by target, and their weights.
    tree
        None, or a `malcore.tree.Tree`.
    """

    cdef filter_t layout
    cdef readonly int phases
    cdef readonly double terms  # multiplications a step, roughly

    def __cinit__(self, own, taps, weights, tree=None):
        cdef filter_t* f = &self.layout
        cdef const double* own_weights = <double*>self.hold("own", own, FLOAT64, (-1,))
        if self.shape[0] not in (1, 3):
            raise ValueError(f"own has {self.shape[0]} weights, but a step has 1 or 3 phases.")
        cdef int phases = self.shape[0], phase
        self.phases = phases
        memcpy(f.own, own_weights, phases * sizeof(double))
        cdef const int64_t* rows = self.hold_indices("taps", taps, (-1, 3), 0, LARGEST_COUNT)
        cdef int64_t count = self.shape[0], target = 0, lag, i
        cdef const double* values = <double*>self.hold("weights", weights, FLOAT64, (count,))
        cdef tap_t* packed = <tap_t*>self.reserve(count, sizeof(tap_t))
        cdef bint whole_steps = count == phases and tree is None
        for i in range(count):
            target = bounded("target phase", rows[3 * i], target, phases - 1)
            lag = rows[3 * i + 1]
            phase = bounded("source phase", rows[3 * i + 2], 0, phases - 1)
            if lag == 0 and (phase or not target):
                raise ValueError("A tap reads a value of the current step before it is known.")
            packed[i] = tap_t(lag * phases - phase, values[i])
            f.first_tap[target + 1] += 1
            f.reach = max(f.reach, lag)
            whole_steps &= target == phase == i and lag == rows[1] and values[i] == 1.0
        for phase in range(phases):
            f.first_tap[phase + 1] += f.first_tap[phase]
        f.taps = packed
        self.terms = count
        f.shift = f.reach if whole_steps else 0
        f.window = f.reach
        if tree is not None:
            self.plant(tree)

    @property
    def reach(self):
        """Steps of the past that have weight."""
        return self.layout.reach

    @property
    def has_tree(self):
        return self.layout.levels > 0

    cdef plant(self, tree):
        cdef filter_t* f = &self.layout
        cdef int size = LEAF * self.phases
        far = list(tree.far)
        f.levels = bounded("levels", len(far), 1, MAX_LEVELS)
        f.analyse = <double*>self.hold("analyse", tree.analyse, FLOAT64, (size, ORDER))
        f.merge = <double*>self.hold("merge", tree.merge, FLOAT64, (2 * ORDER, ORDER))
        f.split = <double*>self.hold("split", tree.split, FLOAT64, (2, ORDER, ORDER))
        f.synthesise = <double*>self.hold("synthesise", tree.synthesise, FLOAT64, (ORDER, size))
        groups = [tuple(group) for group in [*far, tree.near]]
        cdef int64_t total = sum([len(group[0]) for group in groups]), level, i, count, furthest
        cdef coupling_t* couplings = <coupling_t*>self.reserve(total, sizeof(coupling_t))
        cdef const int64_t* offsets
        cdef const int64_t* parities
        cdef const double* matrices
        cdef int side
        f.couplings = couplings
        f.tree_size = size + f.levels * ORDER
        for level in range(f.levels + 1):
            given_offsets, given_parities, given_matrices = groups[level]
            side = ORDER if level < f.levels else size
            offsets = self.hold_indices("offsets", given_offsets, (-1,), 1, LARGEST_COUNT)
            count = bounded("couplings", self.shape[0], 0, total - f.first_coupling[level])
            parities = self.hold_indices("parities", given_parities, (count,), 1, 3)
            matrices = <double*>self.hold("matrices", given_matrices, FLOAT64,
                                          (count, side, side))
            furthest = 0
            for i in range(count):
                couplings[f.first_coupling[level] + i] = coupling_t(
                    offsets[i], parities[i], matrices + i * side * side
                )
                furthest = max(furthest, offsets[i])
            self.terms += count * side * side / <double>(LEAF << level % f.levels)
            f.first_coupling[level + 1] = f.first_coupling[level] + count
            f.window = max(f.window, (furthest + 1) * LEAF << level % f.levels)
            if level < f.levels:
                # An even count keeps the two halves of a block side by side.
                f.moment_blocks[level] = (furthest + 3) // 2 * 2
                f.moment_start[level] = f.tree_size
                f.tree_size += f.moment_blocks[level] * ORDER
        bounded("window", f.window, 0, LARGEST_COUNT)
        f.reach = bounded("reach", tree.reach, f.reach, f.window)
