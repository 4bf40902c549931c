"""What can make up an error bound, each with what to do when it is the largest part."""

from rt_core.causes.cause import GIVE_MODEL, Cause, Either

ROUNDING = Cause("rounding allows no less; raise learner.tolerance")
SHORT = Cause("the record is too short to tell slow dynamics from slow disturbances; lengthen it")
NOISE = Cause(
    "scatter in the data hides the dynamics, most in {weakest}; probe for longer, and harder "
    "unless the plant is leaving its linear range"
)
LEAK = Cause("noise or an unmeasured disturbance rivals the probing in {weakest}; probe harder")
_SIGN = "the plant has a term in the sign of {signal}, like "
_LESS = " larger, so that it matters less, or " + GIVE_MODEL
FRICTION = Cause(_SIGN + "dry friction; make the motion" + _LESS)
DEAD_ZONE = Cause(_SIGN + "a dead zone; make the input" + _LESS)
LARGE_MOTION = Cause(
    "the plant is nonlinear in {signal}; probe more gently if angles or speeds are large, but if "
    "friction makes it stick, make the motion larger or " + GIVE_MODEL
)
SOFT_LIMIT = Cause(
    "the plant is nonlinear in {signal}, as when an actuator saturates; probe more gently, or "
    "state the input's limit"
)
FILTER = Cause(
    "a rate is out of step with its position, as behind a filter or an observer; name filtered "
    "rates with rate_of = {{ {pairs} }}, or give an observer's sensors as output{direct}"
)
UNEXPLAINED = Cause(
    "no linear plant with this state explains the data: a state is missing, or one is filtered or "
    "comes from an observer; name filtered rates in rate_of, give an observer's sensors as "
    "output{direct}, or probe over a band below what is missing"
)
LAG = Cause(UNEXPLAINED.template, "lag")
MIXED = Cause(
    "the states look like an observer's estimates, and its rates are not quite those of its "
    "positions, so its model may be off; give its sensors as output, or " + GIVE_MODEL
)
OBSERVER = Cause(
    "the states' errors have few sources, as when they come from an observer or a state is "
    "missing, and that can hide a bias; give the sensors as output, probe over a band below what "
    "is missing, or " + GIVE_MODEL
)
COARSE = Cause(
    "the period is too long to take this plant's rates from its positions; sample faster, or "
    + GIVE_MODEL
)
RATE_SCALE = Cause(
    "a rate named in rate_of is not quite its position's rate; check its units, or derive it with "
    '"rate:" and the expert\'s rate_filter'
)
_APART = "expert and learner move differently; if their plants differ, set learner.transfer = true"
_APART += "{direct}"
AGENTS_APART = Cause(_APART, "expert"), Cause(_APART, "learner")
ADVERSARY = Cause(
    "the measured disturbance is too weak to show its effect; raise learner.gamma, or the "
    "disturbance"
)

GAIN_NOISE = Cause("noise hides the expert's gain on {weakest}; record more of its motion")
NOISY_STATE = Cause("the expert acts on a cleaner {weakest} than is measured; record larger motion")
HIDDEN_REFERENCE = Cause(
    "the motion looks as if a reference or a feed-forward drives it, and without that signal the "
    "data shows the plant's inverse, not the expert's gain; {keys}, or probe the expert. "
    "If there is none, {otherwise}"
)(keys=Either(log="name it in reference or feedforward", live="let the rig report it in e"))
MISFIT = Cause(
    "the expert's input is not one linear law of the state, most often for want of a reference or "
    "a feed-forward; {keys}"
)(
    keys=Either(
        log="name those in reference or feedforward, state input_limit or feedback_limit, add any "
        "state that it uses, or choose its rows with active or window",
        live="let the rig report those in the expert's e and a limit as saturated, add any state "
        "that it uses, or set learner.memory{direct} if the law changes",
    )
)

CLOSE_CALL = Cause(
    "the nearest optimal gain is {distance:.2g} from the expert's, too close to call; {advice}"
)
FEW_DIGITS = Cause("give the gain to more digits")
BARELY_EXPLAINS = Cause("the cost barely explains the expert; record for longer")
