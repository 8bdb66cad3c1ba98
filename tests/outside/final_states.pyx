"""A user's module: steps every run of a prepared model to its end, without the GIL."""

import numpy as np

from libc.stdint cimport int64_t

from malcore.api cimport (
    stepper_advance,
    stepper_handle,
    stepper_start,
    stepper_state,
    stepper_t,
    stepper_time,
)


def final_states(stepper):
    cdef stepper_t* handle = stepper_handle(stepper)
    result = np.empty((stepper.runs, len(stepper.states)))
    cdef double[:, ::1] states = result
    cdef int64_t run = 0, state
    cdef int lanes, lane
    with nogil:
        while run < states.shape[0]:
            lanes = stepper_start(handle, run)
            while stepper_advance(handle, 77) > 0:
                pass
            for lane in range(lanes):
                for state in range(states.shape[1]):
                    states[run + lane, state] = stepper_state(handle, lane, state)
            run += lanes
    return stepper_time(handle), result


def misuse(stepper):
    cdef stepper_t* handle = stepper_handle(stepper)
    return (
        stepper_advance(handle, 1),
        stepper_state(handle, 0, 0),
        stepper_start(handle, -1),
        stepper_start(handle, stepper.runs),
        stepper_start(handle, 0),
        stepper_advance(handle, -5),
        stepper_state(handle, 32, 0),
        stepper_state(handle, 0, len(stepper.states)),
    )
