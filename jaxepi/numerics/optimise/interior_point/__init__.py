"""The best sequence of controls in the unit box, under constraints at each stage: a primal-dual interior-point method.

It is Newton's method on the total, less barriers on the box and elastic hinges on the constraints, while the barriers
fade (Nocedal and Wright, Numerical Optimization, chapter 19). The states are not unknowns: each trial point follows the
path again, with the feedback of the Riccati recursion keeping it near the linear forecast, as in differential dynamic
programming. So an iteration's time and memory are proportional to the number of stages.

No library does this for a batch: IPOPT takes one problem at a time, and first-order methods need thousands of steps.
"""
