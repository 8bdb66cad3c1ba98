# Delayed terms: the weighted sums over each channel's ring, and the banks that show them to the
# kernel.
# Uses: register, ring, tree.

from libc.stdint cimport int64_t

from malcore._layout.block cimport block_t, channel_t, past_t, ring_t
from malcore._layout.code cimport (
    BANK_CHANNELS,
    BANK_PRESENT,
    CHANNEL_BANKS,
    CHANNEL_SUM,
    CHANNEL_VALUE,
    MAX_PHASES,
    channel_bank,
    present_index,
)
from malcore._layout.lanes cimport (
    LANES,
    MOST_SCALED,
    VECS,
    product_add_scaled,
    scalar_fma,
    vec,
    vec_fma,
    vec_splat,
)
from malcore._layout.plan cimport row_weights
from malcore._layout.weights cimport tap_t, taps_t, weights_t


cdef inline const weights_t* delay_weights(
    const block_t* block, int64_t c, int lane
) noexcept nogil:
    return row_weights(block.plan, block.lanes.row[lane])[c]


cdef void delay_load_present(block_t* block, int64_t c, int lane) noexcept nogil:
    cdef const weights_t* weights = delay_weights(block, c, lane)
    cdef double* present = block.kernel.banks[BANK_PRESENT] + lane
    cdef int64_t first = block.plan.past.channels[c].first_entry, entry
    cdef int phases = block.plan.past.phases, phase
    cdef double weight
    for entry in range(block.past.channels[c].width):
        for phase in range(phases):
            weight = weights.present[(entry * phases if weights.entries else 0) + phase]
            present[present_index(first + entry, phase) * LANES] = weight
            block.past.with_present[phase] |= weight != 0.0


cdef bint delay_is_parabola(const weights_t* weights, int phases) noexcept nogil:
    """Whether each phase reads the three cells of one slot, as for one lag between grid points."""
    cdef taps_t taps
    cdef int phase, i
    for phase in range(phases):
        taps = weights.taps[phase]
        if phases != MAX_PHASES or taps.count != phases or taps.items[0].back % phases:
            return False
        for i in range(phases):
            if taps.items[i].back != taps.items[0].back - i:
                return False
    return weights.tree.levels == 0


cdef void delay_choose_weights(block_t* block) noexcept nogil:
    cdef past_t* past = &block.past
    cdef channel_t* channel
    cdef int64_t c
    cdef int lane, phase
    past.summed_count = 0
    for phase in range(MAX_PHASES):
        past.with_present[phase] = False
    for c in range(block.plan.size.channels):
        channel = &past.channels[c]
        channel.weights = delay_weights(block, c, 0)
        channel.mixed = channel.weights.entries != 0
        for lane in range(LANES):
            channel.mixed |= delay_weights(block, c, lane) != channel.weights
            delay_load_present(block, c, lane)
        channel.in_place = channel.weights.whole_steps != 0 and not channel.mixed
        channel.parabola = channel.width == 1 and not channel.mixed and delay_is_parabola(
            channel.weights, block.plan.past.phases
        )
        if not channel.in_place:
            past.summed[past.summed_count] = channel
            past.summed_count += 1


cdef void delay_seek(block_t* block) noexcept nogil:
    """Point every channel at the block's step."""
    cdef int phases = block.plan.past.phases
    cdef double** banks = block.kernel.banks
    cdef channel_t* channel
    cdef int64_t c
    for c in range(block.plan.size.channels):
        channel = &block.past.channels[c]
        channel.ring.head = ring_slot(&channel.ring, phases, block.step)
        banks[channel_bank(c, CHANNEL_VALUE)] = channel.ring.head
        banks[channel_bank(c, CHANNEL_SUM)] = (
            ring_slot(&channel.ring, phases, block.step - channel.weights.whole_steps)
            if channel.in_place else channel.sums
        )


cdef inline void delay_turn(block_t* block, int phases) noexcept nogil:
    """Follow the block's step, which has gone up by one."""
    cdef double** banks = block.kernel.banks + BANK_CHANNELS
    cdef channel_t* channel = block.past.channels
    cdef int64_t _, i
    for _ in range(block.plan.size.channels):
        channel.ring.head = ring_next_slot(&channel.ring, phases, channel.ring.head)
        banks[CHANNEL_VALUE] = channel.ring.head
        if channel.in_place:
            banks[CHANNEL_SUM] = ring_next_slot(&channel.ring, phases, banks[CHANNEL_SUM])
        banks += CHANNEL_BANKS
        channel += 1
    if block.past.summed_count and tree_starts_leaf(block.step):
        for i in range(block.past.summed_count):
            tree_enter_leaf(block.past.summed[i], phases, block.step)


cdef void delay_sum_shared(const block_t* block, channel_t* channel, int phase) noexcept nogil:
    cdef taps_t taps = channel.weights.taps[phase]
    cdef const vec* source
    cdef vec total[VECS]
    cdef int64_t i
    cdef int v
    if channel.weights.tree.levels:
        source = <vec*>tree_sum(channel, block.plan.past.phases, block.step, phase)
        for v in range(VECS):
            total[v] = source[v]
    else:
        for v in range(VECS):
            total[v] = vec_splat(0.0)
    for i in range(taps.count):
        source = <vec*>ring_before_head(&channel.ring, taps.items[i].back * LANES)
        for v in range(VECS):
            total[v] = vec_fma(vec_splat(taps.items[i].weight), source[v], total[v])
    for v in range(VECS):
        (<vec*>channel.sums)[phase * VECS + v] = total[v]


cdef inline void delay_sum_parabola(channel_t* channel, int phase) noexcept nogil:
    """As `delay_sum_shared`, with one look for the end of the ring."""
    cdef const tap_t* taps = channel.weights.taps[phase].items
    cdef const vec* source = <vec*>ring_before_head(&channel.ring, taps.back * LANES)
    cdef vec total
    cdef int v, i
    for v in range(VECS):
        total = vec_splat(0.0)
        for i in range(MAX_PHASES):
            total = vec_fma(vec_splat(taps[i].weight), source[i * VECS + v], total)
        (<vec*>channel.sums)[phase * VECS + v] = total


cdef void delay_sum_mixed(const block_t* block, channel_t* channel, int phase) noexcept nogil:
    cdef taps_t taps
    cdef const double* source
    cdef double total
    cdef int64_t i
    cdef int lane
    for lane in range(LANES):
        taps = delay_weights(block, channel - block.past.channels, lane).taps[phase]
        total = 0.0
        for i in range(taps.count):
            source = ring_before_head(&channel.ring, taps.items[i].back * LANES)
            total = scalar_fma(taps.items[i].weight, source[lane], total)
        channel.sums[phase * LANES + lane] = total


cdef void delay_sum_shared_array(
    const block_t* block, channel_t* channel, int phase
) noexcept nogil:
    """As `delay_sum_shared`, in passes along the entries."""
    cdef taps_t taps = channel.weights.taps[phase]
    cdef double* sums = channel.sums + phase * channel.ring.cell
    cdef const double* start = NULL
    cdef double* sources[MOST_SCALED]
    cdef double weights[MOST_SCALED]
    cdef int64_t i
    cdef int count = 0
    if channel.weights.tree.levels:
        start = tree_sum(channel, block.plan.past.phases, block.step, phase)
    if taps.count == 0 and start:
        register_copy(sums, start, channel.width)
    elif taps.count == 0:
        register_clear(sums, channel.width)
    for i in range(taps.count):
        sources[count] = ring_behind(&channel.ring, taps.items[i].back)
        weights[count] = taps.items[i].weight
        count += 1
        if count == MOST_SCALED or i + 1 == taps.count:
            product_add_scaled(sums, start, weights, sources, count, channel.ring.cell)
            start, count = sums, 0


cdef void delay_sum_mixed_array(const block_t* block, channel_t* channel, int phase) noexcept nogil:
    """As `delay_sum_mixed`, for each entry."""
    cdef ring_t ring = channel.ring
    cdef double* sums = channel.sums + phase * ring.cell
    cdef const tap_t* tap
    cdef taps_t taps
    cdef double total
    cdef int64_t entry, at, first, last, i
    cdef int lane
    for lane in range(LANES):
        taps = delay_weights(block, channel - block.past.channels, lane).taps[phase]
        first, last = 0, taps.count
        for entry in range(channel.width):
            if taps.starts:
                first, last = taps.starts[entry], taps.starts[entry + 1]
            at, total = entry * LANES + lane, 0.0
            for i in range(first, last):
                tap = &taps.items[i]
                total = scalar_fma(tap.weight, ring_behind(&ring, tap.back)[at], total)
            sums[at] = total


ctypedef void (*delay_sum_t)(const block_t* block, channel_t* channel, int phase) noexcept nogil

# By whether the weights are mixed. A table keeps these long functions out of a small model's step.
cdef delay_sum_t* DELAY_ARRAY_SUMS = [delay_sum_shared_array, delay_sum_mixed_array]


cdef inline void delay_sum(block_t* block, int phase) noexcept nogil:
    """Form the sums for one phase. Later phases need the channels' values at the step's start."""
    cdef channel_t* channel
    cdef int64_t i
    for i in range(block.past.summed_count):
        channel = block.past.summed[i]
        if channel.parabola:
            delay_sum_parabola(channel, phase)
        elif channel.width > 1:
            DELAY_ARRAY_SUMS[channel.mixed](block, channel, phase)
        elif channel.mixed:
            delay_sum_mixed(block, channel, phase)
        else:
            delay_sum_shared(block, channel, phase)
