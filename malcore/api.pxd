# Stepping a model from Cython without the GIL. `pymal.stepper(...)` prepares the model; compile
# with `include_path=[malcore.get_include()]`. No header or library needs linking.
#
# stepper_t* stepper_handle(stepper)
#     The opaque handle of a stepper. It needs the GIL, and is valid while the stepper lives.
#     One thread at a time may use a handle.
# int stepper_start(handle, run)
#     Put the runs from number `run` on at t0, one a lane, and return how many: 1 to 32, or 0 if
#     there is no such run.
# int64_t stepper_advance(handle, steps)
#     Take up to `steps` steps and return how many: fewer at the end of t_span. Returns -1 if no
#     run is started, or once a state is NaN or infinite (or negative, under on_negative="raise").
# double stepper_time(handle)
#     The time reached.
# double stepper_state(handle, lane, state)
#     A state, numbered as in `stepper.states`. NaN if there is no such lane or state.

from malcore._core cimport (  # no-cython-lint
    stepper_advance,
    stepper_handle,
    stepper_start,
    stepper_state,
    stepper_t,
    stepper_time,
)
