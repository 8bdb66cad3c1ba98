# The one table of methods. Python sees it as malcore.plan.METHODS.
# Uses: euler, rk4.

from malcore._layout.block cimport method_t


cdef method_t* METHOD_TABLE = [
    # name, phases, whether it takes noise, loops without and with timed states
    method_t(b"rk4", RK4_PHASES, False, rk4_take_steps, rk4_take_steps_with_waits),
    method_t(b"euler", EULER_PHASES, True, euler_take_steps, euler_take_steps_with_waits),
    method_t(NULL, 0, False, NULL, NULL),
]
