"""Why outputs alone do not give the plant or the expert's gain."""

from rt_core.causes.cause import Cause, Either

UNPROBED = Cause(
    "outputs alone show nothing unless the expert is probed or follows a moving reference; probe "
    "it, and name that signal"
)
_STILL = "{name} stands still, or only repeats other signals; "
STILL_OUTPUT = Cause(_STILL + "leave it out of output")
STILL_INPUT = Cause(_STILL + "probe each input by itself")
NO_PLANT = Cause(
    "the probing does not show a plant{of_order} in the outputs; probe harder, for longer or over "
    "a band that covers the plant's modes, and leave out any output that repeats others"
)
OF_ORDER = Cause(" of order {order}")
OTHER_ORDER = Cause(
    "the outputs show a plant of order {order}; set order = {order}, or leave order out"
)
PARTLY_SEEN = Cause("its motion does not show all of that model; probe it harder")

DELAYED = Cause(
    "the outputs answer the input {delay_ms:.2g} ms late, and an observer that ignores that "
    "applies no one gain to the state; remove the delay, or set order = {order} and {tolerance}"
)
ANY_WIDER, THIS_WIDE = Cause("a wider learner.tolerance"), Cause("learner.tolerance = {size:.2g}")
MISMATCH = Cause(
    "no gain on the plant's state explains {share:.2%} of the expert's input, so its gain may be "
    "off by {hidden:.1%}: {advice}"
)
NONLINEAR = Cause(
    "the plant is nonlinear; probe harder against dry friction or a dead zone, and more gently "
    "against large angles"
)
OTHER_OBSERVER = Cause(
    "its observer is not fed the whole input, probing included, or is built on another model, or "
    "the input acts late; feed it that input, rebuild it on this result's A, B and C, or remove "
    'the delay. For an expert with no observer, give state with "rate:" instead'
)
FOREIGN = Cause(
    "neither the outputs nor the probing explain {share:.0%} of the expert's input; {keys}, and "
    "name every output that it uses"
)(
    keys=Either(
        log="name its reference, its feed-forward and its limit",
        live="let the rig report its reference and feed-forward in e and its limit as saturated",
    )
)
DISTURBED = Cause(
    "an unmeasured disturbance or a nonlinearity rivals the probing; probe for longer, and harder "
    "unless the plant is leaving its linear range"
)
NOISY = Cause(
    "noise on the outputs hides the plant; probe harder or in longer unbroken runs, over a band "
    "that covers the loop's modes"
)
