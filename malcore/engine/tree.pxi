# Long filters as a tree of blocks of steps: a fast multipole method in time (see tree.py).
#
# A channel's tree holds, in order: the current leaf's sums, one set of polynomial coefficients a
# level, and each level's ring of moments. All are functions of the raw ring and the step alone.

# Added to a step to number the blocks of the history from above zero.
cdef int64_t STEP_BIAS = (<int64_t>1) << 44


cdef inline double* slot(const channel_t* channel, int phases, int64_t step) noexcept nogil:
    return channel.ring + (step + STEP_BIAS) * phases * LANES % (channel.end - channel.ring)


cdef inline double* leaf_values(const channel_t* channel, int phases, int64_t leaf) noexcept nogil:
    return slot(channel, phases, leaf * LEAF - STEP_BIAS)


cdef inline double* moments(const channel_t* channel, int64_t level, int64_t index) noexcept nogil:
    cdef const filter_t* f = channel.filter
    return channel.tree + (f.moment_start[level] + index % f.moment_blocks[level] * ORDER) * LANES


cdef void summarise_leaf(channel_t* channel, int phases, int64_t leaf) noexcept nogil:
    """Form the moments of a finished leaf, and of every block that ends with it."""
    cdef const filter_t* f = channel.filter
    cdef double* target = moments(channel, 0, leaf)
    cdef int64_t level = 1, index = leaf
    multiply(
        target, f.analyse, leaf_values(channel, phases, leaf), ORDER, LEAF * phases, False, False
    )
    while level < f.levels and index & 1:
        multiply(
            moments(channel, level, index >> 1), f.merge, moments(channel, level - 1, index - 1),
            ORDER, 2 * ORDER, False, False,
        )
        level += 1
        index >>= 1


cdef void expand_leaf(channel_t* channel, int phases, int64_t leaf, bint afresh) noexcept nogil:
    """Form the sums for every step of `leaf` from all earlier leaves."""
    cdef const filter_t* f = channel.filter
    cdef const coupling_t* coupling
    cdef int size = LEAF * phases
    cdef double* target
    cdef int64_t level, index, i
    for level in range(f.levels - 1, -1, -1):
        index = leaf >> level
        if index << level != leaf and not afresh:
            continue
        target = channel.tree + (size + level * ORDER) * LANES
        if level + 1 < f.levels:
            multiply(
                target, f.split + (index & 1) * ORDER * ORDER, target + ORDER * LANES,
                ORDER, ORDER, False, False,
            )
        else:
            clear(target, ORDER)
        for i in range(f.first_coupling[level], f.first_coupling[level + 1]):
            coupling = &f.couplings[i]
            if coupling.parities >> (index & 1) & 1:
                multiply(
                    target, coupling.matrix, moments(channel, level, index - coupling.offset),
                    ORDER, ORDER, True, True,
                )
    multiply(channel.tree, f.synthesise, channel.tree + size * LANES, size, ORDER, False, False)
    for i in range(f.first_coupling[f.levels], f.first_coupling[f.levels + 1]):
        coupling = &f.couplings[i]
        if coupling.parities >> (leaf & 1) & 1:
            multiply(
                channel.tree, coupling.matrix, leaf_values(channel, phases, leaf - coupling.offset),
                size, size, True, False,
            )


cdef void rebuild_tree(channel_t* channel, int phases, int64_t step) noexcept nogil:
    cdef int64_t current = (step + STEP_BIAS) // LEAF, leaf
    for leaf in range((step + STEP_BIAS - channel.filter.window) // LEAF, current):
        summarise_leaf(channel, phases, leaf)
    expand_leaf(channel, phases, current, True)
