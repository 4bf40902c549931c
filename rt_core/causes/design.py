"""What the data says against a design model."""

from rt_core.causes.cause import GIVE_MODEL, Cause

UNCHECKED = Cause("the given model has no {part}, so it was not checked against the data")
CONTRADICTED = Cause(
    "the data contradicts the given model, which misses the rate of {state} by {given:.0%} of its "
    "RMS, where a fitted model misses by {best:.0%} (a wrong model, or friction, filters or forces "
    "that it leaves out). The cost is the designer's only if the model is, and need not be optimal "
    "on the rig"
)
OTHER_UNITS = Cause(
    "the data is in other units than the design model: {factors}, relative to the other signals; "
    "convert the model, or a log's columns with scale"
)
FACTOR = Cause("a factor of {over}{factor:.4g} in {names} ({unit})")
SLOW_SENSOR = Cause(
    "{sensors}, which biases the dynamics; " + GIVE_MODEL + ", or run the expert and its log at "
    "that rate"
)
