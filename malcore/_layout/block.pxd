# What changes while a block of runs is stepped, a structure for each job. Each thread has its own.
# Arrays of doubles are in registers, one a state unless noted.

from libc.stdint cimport int64_t, uint32_t

from malcore._layout.code cimport MAX_PHASES, MAX_SLOPES, whole_step_t
from malcore._layout.plan cimport draw_t, plan_t
from malcore._layout.waits cimport line_t
from malcore._layout.weights cimport weights_t


cdef enum:
    MAX_LANES = 32
    STRAY_LAG = -2  # in place of the state that failed
    FIRST_SIGN = -3  # likewise, and down from here, for a sign that was negative

ctypedef struct lanes_t:
    int64_t used  # lanes that hold a run; the rest repeat the last
    int64_t row[MAX_LANES]
    int64_t path[MAX_LANES]

ctypedef struct state_t:
    double* now
    double* following  # what a step writes
    double* previous  # valid from the end of a step until the next begins
    double* middle  # of the latest step, if rings have three phases
    double* slopes[MAX_SLOPES]  # of the latest step, for the method's interpolant

ctypedef struct ring_t:
    double* start
    double* end
    double* head  # the current step's slot
    int64_t cell  # doubles in the value of one phase: the channel's width times the lanes
    int64_t capacity  # slots

ctypedef struct channel_t:
    ring_t ring
    int64_t width
    double* sums  # [phase][entry]
    double* tree
    const weights_t* weights  # the first lane's
    bint mixed  # the lanes or the entries have different weights
    bint in_place  # a lag of whole steps, which is read from the ring and needs no sum
    bint parabola  # each phase's sum reads the three cells of one slot

ctypedef struct past_t:
    channel_t* channels
    channel_t** summed  # those not read in place
    int64_t summed_count
    bint with_present[MAX_PHASES]  # whether any present value has weight
    bint checks_lags  # not where the equations are only tried out

ctypedef struct timed_t:
    void* books  # [entry][vector] of books_t
    line_t* lines  # [entry][lane]
    double* samples  # [slope][sampled port][entry]
    double* change  # of the states, by the latest transfer

ctypedef struct streams_t:
    uint32_t* words  # [stream][STREAM_WORDS][lane], but see streams_plan_t's `draw_group`
    # [noise]. Normals are drawn in pairs, and added up if a step has substeps.
    double* first
    double* second
    double* total

ctypedef struct kernel_t:
    double** banks
    double** shifted_banks  # moved on to a later phase
    whole_step_t whole_step  # the plan's, if it suits these runs
    double driven  # the time, in steps, for which the drivers were last computed

ctypedef struct guard_t:
    double* floors

ctypedef struct output_t:
    int64_t written  # output times
    double* observed[MAX_PHASES]  # the delayed terms at a step's start, middle and end
    double* delayed  # the same at an output time

ctypedef struct tasks_t:
    int64_t next_step  # that has any task
    int64_t next_probe
    int64_t jumps_done

ctypedef struct probe_scratch_t:
    double* drift
    double* sizes
    double* direction
    double* nudged
    double* coarse_drift
    double* fine_drift

ctypedef struct history_scratch_t:
    double* state
    double* rates[MAX_PHASES]  # only if there are hazards

# Nothing here outlives the function that fills it.
ctypedef struct scratch_t:
    double* stage  # the state at which a method evaluates the drift
    double* changed  # the state after a jump
    double* interpolated  # the state at an output time
    double* derived  # [output]
    history_scratch_t history
    probe_scratch_t probe

# Where a run first went wrong, or -1 twice.
ctypedef struct incident_t:
    int64_t step, state

# A look-up's lag that lay outside [0, longest], or in its place a negative sign.
ctypedef struct stray_t:
    double time, lag, longest

ctypedef struct incidents_t:
    incident_t negative, failure
    stray_t stray  # if that was the failure

# The caller's arrays, from some run on.
ctypedef struct results_t:
    double* values  # [kept variable][run][time]
    int64_t variable_stride
    incidents_t* incidents
    double* fastest
    double* snapshots  # or NULL
    const double* restored  # or NULL

ctypedef struct block_t:
    const plan_t* plan
    int64_t step
    bint finished, halted
    state_t state
    past_t past
    streams_t streams
    kernel_t kernel
    guard_t guard
    output_t output
    tasks_t tasks
    results_t results
    scratch_t scratch
    lanes_t lanes
    timed_t timed

ctypedef struct method_t:
    const char* name
    int phases  # values that it stores of each channel a step
    bint takes_noise
    void (*take_steps)(block_t* block, int64_t stop) noexcept nogil
    void (*take_steps_with_waits)(block_t* block, int64_t stop) noexcept nogil

ctypedef struct engine_t:
    int lanes
    const method_t* methods  # ended by one with no name
    int64_t (*arrange)(block_t* block, char* memory) noexcept nogil
    void (*start)(block_t* block) noexcept nogil
    void (*advance)(block_t* block, int64_t stop) noexcept nogil
    draw_t draw
