# What does not change while runs are stepped, a structure for each job. All threads share it.

from libc.stdint cimport int64_t, uint32_t, uint64_t

from malcore._layout.code cimport section_t, sizes_t, tables_t, whole_step_t
from malcore._layout.waits cimport timed_entry_t, wait_law_t
from malcore._layout.weights cimport weights_t


cdef enum:
    KEY_WORDS = 4  # of 64 bits, from which a stream is seeded
    STREAM_WORDS = 4  # of 32 bits, in a stream's state
    STREAM_SNAPSHOT = STREAM_WORDS + 1  # with the normal in hand

ctypedef struct by_row_t:
    const double* values
    int64_t stride  # 0 gives every row the same values

ctypedef struct grid_t:
    double t0, dt, sixth  # of dt
    int64_t first_step, last_step

ctypedef struct runs_t:
    int64_t count, rows, paths, first_path, path_stride

ctypedef struct kernel_plan_t:
    const section_t* sections
    whole_step_t whole_step  # or NULL
    bint reads_clock, drivers_read_inside
    by_row_t parameters
    by_row_t varied  # replace some of them
    int64_t varied_count
    const int64_t* varied_registers
    tables_t tables

ctypedef struct history_plan_t:
    by_row_t initial  # [state], at t0
    by_row_t constant  # [state], before t0
    by_row_t samples  # [step][phase][sampled state]
    int64_t steps, sampled
    const int64_t* sampled_states

ctypedef struct channel_plan_t:
    int64_t width, first_entry  # among those of all channels
    int64_t capacity  # steps in the ring; LEAF divides it
    int64_t reach, window, tree_size  # the largest of any row's weights
    int64_t lead  # steps before t0 from which other channels need its delayed term
    int64_t depth  # of the delayed terms nested in it
    int64_t hazard  # the state M for which it stores expression * exp(M), or -1
    int64_t hazards  # states from there on: one for all entries, or one each
    bint rescaled

ctypedef struct past_plan_t:
    int phases  # values that a ring stores a step
    bint has_hazards
    const channel_plan_t* channels
    const weights_t** weights  # [row][channel]
    int64_t weights_stride

ctypedef struct timed_plan_t:
    const timed_entry_t* entries
    const double* waits  # [row][entry]
    const wait_law_t** laws  # the same; NULL where the wait is constant
    int64_t stride
    double resolution  # a constant wait over the width up to which its cohorts merge

# Draws two normals a lane.
ctypedef void (*draw_t)(uint32_t* words, double* first, double* second, double scale) noexcept nogil

ctypedef struct streams_plan_t:
    int64_t count, substeps
    const int64_t* noises  # the noise that each stream drives
    const uint64_t* keys  # [stream][KEY_WORDS]
    # NULL, or the block engine's: one run then draws for MAX_LANES streams as if they were lanes.
    draw_t draw_group

ctypedef struct guard_plan_t:
    const double* floors
    bint clip, stop_on_failure, stop_on_negative

ctypedef struct output_plan_t:
    int64_t times, kept
    const double* positions  # of the times, in steps from t0; then infinity
    const int64_t* variables
    bint just_states  # the variables are the states, in order
    bint observes  # an output reads a delayed term

ctypedef struct task_plan_t:
    const int64_t* jump_steps  # then INT64_MAX
    int64_t until

ctypedef struct rescaling_plan_t:
    int64_t every  # steps, or 0 for never
    int64_t log_norm, count
    const int64_t* states

ctypedef struct snapshot_plan_t:
    int64_t step, size

ctypedef struct plan_t:
    int method  # a row of the engine's table of methods
    sizes_t size
    grid_t grid
    runs_t runs
    kernel_plan_t kernel
    history_plan_t history
    past_plan_t past
    timed_plan_t timed
    streams_plan_t streams
    guard_plan_t guard
    output_plan_t output
    task_plan_t tasks
    rescaling_plan_t rescaling
    snapshot_plan_t snapshot


cdef inline const weights_t** row_weights(const plan_t* plan, int64_t row) noexcept nogil:
    return plan.past.weights + row * plan.past.weights_stride
