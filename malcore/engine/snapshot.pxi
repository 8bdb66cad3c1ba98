# All that a run needs to carry on, as one row of doubles that no lane count or build shapes:
# the states; for each stream its words and the normal in hand; for each channel its last
# `window` steps, oldest first, by phase and then by entry; for each entry of a timed state
# its books, its line, and its cohorts, oldest first and padded with zeros to its capacity.
# Uses: ring, tree, delay, timed, noise.

from libc.stdint cimport int64_t, uint32_t

from malcore._layout.block cimport block_t
from malcore._layout.lanes cimport LANES, WIDTH
from malcore._layout.plan cimport STREAM_WORDS, plan_t
from malcore._layout.waits cimport BOOKS_KEPT, COHORT_NUMBERS, line_t


cdef inline double* snapshot_exchange(double* kept, double* live, bint restoring) noexcept nogil:
    if restoring:
        live[0] = kept[0]
    else:
        kept[0] = live[0]
    return kept + 1


cdef inline double* snapshot_exchange_word(
    double* kept, uint32_t* live, bint restoring
) noexcept nogil:
    if restoring:
        live[0] = <uint32_t>kept[0] if 0.0 <= kept[0] < 4294967296.0 else 0
    else:
        kept[0] = live[0]
    return kept + 1


cdef double* snapshot_exchange_timed(
    block_t* block, int64_t entry, int lane, double* kept, bint restoring
) noexcept nogil:
    cdef double* books = <double*>(timed_books(block, entry) + lane // WIDTH) + lane % WIDTH
    cdef line_t* line = &block.timed.lines[entry * LANES + lane]
    cdef double count = line.end - line.first
    cdef int64_t i
    for i in range(BOOKS_KEPT):
        kept = snapshot_exchange(kept, books + i * WIDTH, restoring)
    kept = snapshot_exchange(kept, &line.scale, restoring)
    kept = snapshot_exchange(kept, &line.total, restoring)
    kept = snapshot_exchange(kept, &line.peak, restoring)
    kept = snapshot_exchange(kept, &count, restoring)
    if restoring:
        line.first, line.end = 0, <int64_t>count if 0.0 <= count <= line.capacity else 0
    for i in range(line.capacity * COHORT_NUMBERS):
        if i < (line.end - line.first) * COHORT_NUMBERS:
            snapshot_exchange(kept + i, <double*>(line.cohorts + line.first) + i, restoring)
        elif not restoring:
            kept[i] = 0.0
    return kept + line.capacity * COHORT_NUMBERS


cdef void snapshot_exchange_lane(
    block_t* block, int lane, double* kept, bint restoring
) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef double* cell
    cdef int64_t i, j, entry
    for i in range(plan.size.states):
        kept = snapshot_exchange(kept, block.state.now + i * LANES + lane, restoring)
    for i in range(plan.streams.count):
        for j in range(STREAM_WORDS):
            kept = snapshot_exchange_word(
                kept, noise_words(block, i) + j * noise_word_stride(block) + lane, restoring
            )
        kept = snapshot_exchange(
            kept, block.streams.second + plan.streams.noises[i] * LANES + lane, restoring
        )
    for i in range(plan.size.channels):
        for j in range(plan.past.channels[i].window * plan.past.phases, 0, -1):
            cell = ring_behind(&block.past.channels[i].ring, j)
            for entry in range(plan.past.channels[i].width):
                kept = snapshot_exchange(kept, cell + entry * LANES + lane, restoring)
    for entry in range(plan.size.timed):
        kept = snapshot_exchange_timed(block, entry, lane, kept, restoring)


cdef void snapshot_take(block_t* block) noexcept nogil:
    cdef int64_t size = block.plan.snapshot.size
    cdef int lane
    for lane in range(block.lanes.used):
        snapshot_exchange_lane(block, lane, block.results.snapshots + lane * size, restoring=False)


cdef void snapshot_restore(block_t* block) noexcept nogil:
    cdef const plan_t* plan = block.plan
    cdef double* kept
    cdef int64_t c
    cdef int lane
    block.step = plan.grid.first_step
    delay_seek(block)
    for lane in range(LANES):
        kept = <double*>block.results.restored
        kept += min(lane, block.lanes.used - 1) * plan.snapshot.size
        snapshot_exchange_lane(block, lane, kept, restoring=True)
    for c in range(plan.size.channels):
        tree_rebuild(&block.past.channels[c], plan.past.phases, block.step)
