"""Reference values for the illustrative cases of DelayedSEIRS, computed apart from pymal.

Get a case's model with ``pm.models.DelayedSEIRS.preset(name)``.
"""

HISTORY = {"S": 0.8, "E": 0.03, "I": 0.05, "R": 0.12}


def seirs(S, E, I, R):
    return {"S": S, "E": E, "I": I, "R": R}


# (preset, time) -> the state reached from HISTORY.
STATES = {
    ("case_a", 365): seirs(0.6496619542, 0.0390235044, 0.0799510901, 0.2284842556),
    ("case_a", 3650): seirs(0.4957960476, 0.0265916546, 0.0722485832, 0.3792451994),
    ("case_b", 365): seirs(0.4643324417, 0.0216595708, 0.0789171125, 0.4315721771),
    ("case_c", 730): seirs(0.6984854343, 0.0390171036, 0.0571428252, 0.2011410854),
}

ENDEMIC = {
    "case_a": seirs(0.4727605950, 0.0300176492, 0.0398974531, 0.3626675954),
    "case_c": seirs(0.6752144883, 0.0961442591, 0.0185421024, 0.1661080121),
}

R0 = {
    "case_a": 2.1996280234,
    "case_b": 2.4490841226,
    "case_c": 1.5084719302,
    "case_d": 0.5877396197,
}
