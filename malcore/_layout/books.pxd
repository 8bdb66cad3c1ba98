# The accounts of one entry of a timed state, for one vector of lanes. Only the engine can use them.

from malcore._layout.lanes cimport vec


# What a rate times dt is expected to do over a step, from how it behaved in the one before.
ctypedef struct trend_t:
    vec gain  # from its start to its mean
    vec rise  # from its start to its end

# Under a constant wait: each lane's oldest cohort, and the masses that have left in this step.
ctypedef struct heads_t:
    vec front, back, mass, tilt, due, moment

ctypedef struct books_t:
    vec developed  # since t0
    vec frontier  # the development up to which those due have been released
    vec held  # the state's value that the cohorts account for
    vec entered  # in the latest step
    trend_t speed, mortality
    vec wait
    # The rest serve one step.
    vec released  # the frontier at its start
    heads_t heads
    vec advance, hazard  # its development and its integral of the mortality
    vec due, moment  # those who finish in it, and their development until then, added up
    vec staying  # the others
    vec through, passing  # the share of its entrants who would finish in it, and who live to
    vec lateness  # `passing` times how far past the middle of the step they finish
    vec stay  # twice the mean age in steps, at its end, of the other entrants
    vec early, rate, tilt, late  # `due`: at its start, as a rate that is linear in time, at its end
    vec arrived  # from other timed states at its start
    vec survival  # of `staying`
    vec fresh, centre  # the entrants who remain, and their mean place in the step
    vec balance  # the state's value after it, but for what other timed states then hand over
