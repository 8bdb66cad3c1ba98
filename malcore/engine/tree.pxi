# The fast sum over long weights: a multipole method in time, on spans of steps (see tree.py).
# Uses: register, ring.
#
# A channel's tree holds the current leaf's sums, then for each level a polynomial and the moments
# of its latest spans. All are functions of the ring and the step alone.

from libc.stdint cimport int64_t

from malcore._layout.block cimport channel_t
from malcore._layout.lanes cimport matrix_product
from malcore._layout.weights cimport LEAF, ORDER, coupling_t, level_t, tree_t


cdef inline int64_t tree_leaf_of(int64_t step) noexcept nogil:
    return (step + RING_BIAS) // LEAF


cdef inline bint tree_starts_leaf(int64_t step) noexcept nogil:
    return step & (LEAF - 1) == 0


cdef inline double* tree_sum(
    const channel_t* channel, int phases, int64_t step, int phase
) noexcept nogil:
    """What all earlier leaves add to the sum at one phase of a step of the current leaf."""
    return channel.tree + ((step & (LEAF - 1)) * phases + phase) * channel.ring.cell


cdef inline double* tree_values(const channel_t* channel, int phases, int64_t leaf) noexcept nogil:
    return ring_slot(&channel.ring, phases, leaf * LEAF - RING_BIAS)


cdef inline double* tree_polynomial(const channel_t* channel, int64_t level) noexcept nogil:
    return channel.tree + channel.weights.tree.level[level].polynomial * channel.ring.cell


cdef inline double* tree_moments(
    const channel_t* channel, int64_t level, int64_t span
) noexcept nogil:
    cdef const level_t* kept = &channel.weights.tree.level[level]
    return channel.tree + (kept.moments + span % kept.spans * ORDER) * channel.ring.cell


cdef inline bint tree_applies(const coupling_t* coupling, int64_t span) noexcept nogil:
    return coupling.parities >> (span & 1) & 1


cdef void tree_summarise(channel_t* channel, int phases, int64_t leaf) noexcept nogil:
    """Form the moments of a finished leaf, and of every span that ends with it."""
    cdef const tree_t* tree = &channel.weights.tree
    cdef int64_t level = 1, span = leaf
    matrix_product(
        tree_moments(channel, 0, leaf), tree.analyse, tree_values(channel, phases, leaf),
        ORDER, LEAF * phases, channel.width, adding=False, triangular=False,
    )
    while level < tree.levels and span & 1:
        matrix_product(
            tree_moments(channel, level, span >> 1), tree.merge,
            tree_moments(channel, level - 1, span - 1),
            ORDER, 2 * ORDER, channel.width, adding=False, triangular=False,
        )
        level += 1
        span >>= 1


cdef void tree_expand(channel_t* channel, int phases, int64_t leaf, bint afresh) noexcept nogil:
    """Form the sums for every step of `leaf` from all earlier leaves."""
    cdef const tree_t* tree = &channel.weights.tree
    cdef const coupling_t* coupling
    cdef int size = LEAF * phases
    cdef double* polynomial
    cdef int64_t level, span, i
    for level in range(tree.levels - 1, -1, -1):
        span = leaf >> level
        if span << level != leaf and not afresh:
            continue
        polynomial = tree_polynomial(channel, level)
        if level + 1 < tree.levels:
            matrix_product(
                polynomial, tree.split + (span & 1) * ORDER * ORDER,
                tree_polynomial(channel, level + 1),
                ORDER, ORDER, channel.width, adding=False, triangular=False,
            )
        else:
            register_clear(polynomial, ORDER * channel.width)
        for i in range(tree.level[level].couplings.count):
            coupling = &tree.level[level].couplings.items[i]
            if tree_applies(coupling, span):
                matrix_product(
                    polynomial, coupling.matrix,
                    tree_moments(channel, level, span - coupling.offset),
                    ORDER, ORDER, channel.width, adding=True, triangular=True,
                )
    matrix_product(
        channel.tree, tree.synthesise, tree_polynomial(channel, 0),
        size, ORDER, channel.width, adding=False, triangular=False,
    )
    for i in range(tree.near.count):
        coupling = &tree.near.items[i]
        if tree_applies(coupling, leaf):
            matrix_product(
                channel.tree, coupling.matrix, tree_values(channel, phases, leaf - coupling.offset),
                size, size, channel.width, adding=True, triangular=False,
            )


cdef void tree_enter_leaf(channel_t* channel, int phases, int64_t step) noexcept nogil:
    if channel.weights.tree.levels:
        tree_summarise(channel, phases, tree_leaf_of(step) - 1)
        tree_expand(channel, phases, tree_leaf_of(step), afresh=False)


cdef void tree_rebuild(channel_t* channel, int phases, int64_t step) noexcept nogil:
    cdef int64_t leaf
    if channel.weights.tree.levels:
        for leaf in range(tree_leaf_of(step - channel.weights.window), tree_leaf_of(step)):
            tree_summarise(channel, phases, leaf)
        tree_expand(channel, phases, tree_leaf_of(step), afresh=True)
