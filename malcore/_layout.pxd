# The structures that the Python-facing classes fill and that every build of the engine reads.
#
# A register is one double a lane. A step has `phases` stored values of each channel (a delayed
# expression): its start for Euler; its start, middle and end for RK4.

from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

cdef enum:
    MAX_LANES = 32
    MAX_LEVELS = 16
    LEAF = 16  # steps in the smallest block of a tree
    ORDER = 12  # moments a block
    INSTRUCTION_WORDS = 9

# Where an operand lives. Channel c has two banks: BANK_CHANNELS + 2 c holds the weighted sum of
# its past, and the next takes its present value.
cdef enum:
    BANK_REGISTERS
    BANK_CLOCK  # the time, then the time nudged into the step; for a whole step, one pair a phase
    BANK_NOISE
    BANK_STATE
    BANK_RESULT
    BANK_DELAYED  # the delayed terms, for outputs
    BANK_OWN  # at 3 c: the weight of channel c's present value. Banks from here on have phases.
    BANK_CHANNELS

# The parts of a program. The first four are each followed by a variant that includes the
# weight of the present value, which only a lag shorter than a step has.
cdef enum:
    SECTION_STAGE = 0  # drift
    SECTION_FIRST = 2  # drift and channels
    SECTION_RECORD = 4  # channels
    SECTION_EULER = 6  # rates with noise, and channels
    SECTION_OBSERVE = 8  # delayed terms
    SECTION_OUTPUTS = 9
    SECTION_AFTER_STEP = 10
    SECTION_SETUP = 11  # work on parameters alone
    SECTION_JUMPS = 12  # and on, one a jump

# Columns of the table of incidents: -1, or where a run first went wrong.
cdef enum:
    NEGATIVE_STEP
    NEGATIVE_STATE
    FAILED_STEP
    FAILED_STATE
    INCIDENT_COLUMNS

ctypedef void (*native_t)(double** banks, int64_t shift) noexcept nogil

# Returns whether a new state is outside its bounds.
ctypedef bint (*whole_step_t)(
    double** banks, const double* x, double* middle, double* following, double** k,
    const double* floors, double dt, double sixth,
) noexcept nogil

ctypedef struct piece_t:
    native_t native  # or NULL, to interpret the code
    const int32_t* code
    int64_t count

ctypedef struct section_t:
    const piece_t* pieces
    int64_t count
    bint reads_past

ctypedef struct tap_t:
    int64_t back  # registers behind the start of the current step
    double weight

ctypedef struct coupling_t:
    int64_t offset  # blocks from the source to the target
    int64_t parities  # bit 0: applies to even targets; bit 1: to odd ones
    const double* matrix

ctypedef struct filter_t:
    int64_t reach  # steps of the past that have weight
    int64_t window  # steps of the past from which the tree can be rebuilt
    int64_t shift  # if not 0, the filter is a lag of this many whole steps
    double own[3]
    const tap_t* taps
    int64_t first_tap[4]
    # The tree. Couplings come a level at a time, then those between raw leaves.
    int64_t levels
    int64_t tree_size  # registers
    const coupling_t* couplings
    int64_t first_coupling[MAX_LEVELS + 2]
    int64_t moment_start[MAX_LEVELS]
    int64_t moment_blocks[MAX_LEVELS]
    const double* analyse
    const double* merge
    const double* split
    const double* synthesise

ctypedef struct channel_plan_t:
    int64_t capacity  # steps in the ring; LEAF divides it
    int64_t reach
    int64_t window
    int64_t tree_size
    int64_t depth  # of the delayed terms nested in it
    int64_t gauge  # the state M for which it stores expression * exp(M), or -1
    bint rescaled

ctypedef struct plan_t:
    const section_t* sections
    whole_step_t whole_step  # or NULL
    int64_t states, parameters, registers, noises, channels, outputs
    bint reads_clock, observes, has_gauges
    int phases
    double t0, dt, sixth  # of dt
    int64_t first_step, last_step
    int64_t rows, paths, first_path, path_stride
    # A stride of 0 gives every row the same values.
    const double* parameter_values
    int64_t parameter_stride
    const double* table_data
    const int64_t* table_starts
    int64_t tables
    const channel_plan_t* channel_plans
    const filter_t** filters  # [row][channel]
    int64_t filter_stride
    const double* initial
    int64_t initial_stride
    const double* past  # [row][state], where it is constant
    int64_t past_stride
    int64_t past_steps, sampled
    const int64_t* sampled_states
    const double* samples  # [row][step][phase][sampled state]
    int64_t sample_stride
    int64_t streams, substeps
    const int64_t* stream_noise
    const uint64_t* stream_keys
    const double* floors
    bint clip, stop_on_failure, stop_on_negative
    int64_t times, kept
    const int64_t* time_step
    const double* time_fraction
    const int64_t* kept_variables
    int64_t jumps
    const int64_t* jump_step
    int64_t until
    int64_t rescale_every, rescale_log, rescaled
    const int64_t* rescaled_states
    int64_t snapshot_step, snapshot_size

ctypedef struct channel_t:
    double* ring
    double* end
    double* head  # the current step's slot
    double* total  # three registers for the weighted sum
    double* tree
    const filter_t* filter  # the first lane's
    bint mixed  # the lanes have different filters

ctypedef struct block_t:
    const plan_t* plan
    int64_t step
    int64_t used  # lanes that hold a run; the rest repeat the last
    int64_t row[MAX_LANES]
    int64_t path[MAX_LANES]
    int64_t next_time, next_jump, next_probe, next_task
    bint finished, halted
    int implicit[3]  # by phase: whether a present value has weight
    whole_step_t whole_step  # the plan's, if it suits these runs
    double** banks
    double** shifted
    channel_t* channels
    channel_t** gathered  # those whose sum has to be formed
    int64_t gathered_count
    double* x
    double* y
    double* other  # the state at the step's other end
    double* k[4]
    double* result
    double* floors
    double* noise  # [this pair's first, its second, their sum][noise]
    double* observed  # [phase][channel]
    uint32_t* words
    # The caller's arrays, at the block's first run.
    double* values
    int64_t variable_stride
    int64_t* incidents
    double* fastest
    double* snapshot
    const double* restored

ctypedef struct engine_t:
    int lanes
    int64_t (*arrange)(block_t* block, char* memory) noexcept nogil
    void (*start)(block_t* block) noexcept nogil
    void (*advance)(block_t* block, int64_t stop) noexcept nogil
