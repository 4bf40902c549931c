"""Why a method that iterates refuses a rig, or did not reach a cost."""

from rt_core.causes.cause import Cause

UNDER_WAY = Cause("the iteration is still under way")
INDEFINITE = Cause("the iteration ended at an indefinite Q; use the direct method")
NO_SADDLE = Cause(
    "the iteration's cost has no saddle point, as under noise or with a learner.gamma near its "
    "least; use the direct method"
)
MISSES = Cause(
    "the iteration stopped at a cost whose gain is {distance:.2g} from the expert's, as under "
    "noise, an unmeasured disturbance or an expert that is not optimal; use the direct method"
)
OR_DIRECT = Cause("{advice}. The direct method copes better with noise and unmeasured disturbances")

TOO_WIDE = Cause(
    "the newton method takes rigs with n (n + 2 + 3m + z) up to {most}, such as 12 states with 4 "
    "inputs, and this one has {width}; use the direct method"
)
UNSTABLE = Cause(
    "equation (21) shows no stable loop under the expert's gain, as with much noise, many gaps or "
    "an unmeasured disturbance; use the direct method"
)

RANK = Cause("{condition} has rank {rank} of {size}; probe harder, over a wider band or for longer")
LEFT_ROOT = Cause(
    "the iteration left its root at step {count}{near}; it needs exact data, an optimal expert, a "
    "small learner.Q0 and, for several inputs, the expert's own R, and can fail even then. Use the "
    "direct method"
)
CAME_NEAR = Cause(", having come within {distance:.2g} of the expert's gain")
TOO_SLOW = Cause(
    "after {count} iterations the gain is still {distance:.2g} from the expert's, and that falls "
    "like 1/i; allow a longer duration, or use the direct method"
)
