"""The numbers in those defaults that depend on other things, and so cannot stand in a verb's signature."""

UNTIL = 100.0
"""The last time of a request that names no time."""
SAVED_TIMES = 101
RTOL = 1e-9
SADDLE_RTOL = 1e-8
LOW_ORDER_RTOL = 1e-6
"""For a method of first or second order, which would take too long to reach the usual one."""
STEPS = 100_000
"""The budget of a path."""
STEPS_PER_TIME = 1000
"""Further steps for each unit of time."""
POINTS_PER_POLICY = {1: 33, 2: 17, 3: 9, 11: 3, 12: 3}
"""Of a scan, by the number of its axes. Others have four."""
POINTS_PER_ESTIMATE = 32
EVENTS_ON_A_LINE = 8
"""Curves get as many for each point of the scan."""
