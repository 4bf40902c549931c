"""The reasons for a verdict on a cost, and the warnings that go with one."""

from rt_core.causes.cause import Cause, Either

CONVERGED = Cause(
    "gain and cost error are at most {error:.3g}, within the tolerance of {tolerance:g}"
)
CONVERGED_ON_DESIGN = Cause(f"on the given model, {CONVERGED.template}")
TOO_LARGE = Cause("the error may be {error:.2g}, above the tolerance of {tolerance:g}: {advice}")
SINGULAR_COST = Cause("the cost found is singular; give a larger learner.Q0")

NO_CONTINUOUS_FORM = Cause('the model has no continuous form; set learner.cost = "discrete"')
UNSTABLE_DESIGN = Cause(
    "the expert's gain does not stabilise the design model; check the order and units of the "
    "states, the sign in u = -Kx, and that a discrete model has its dt{reference}"
)(reference=Either(log="; a reference that the mapping does not name can do this too", live=""))
UNSTABLE_MODEL = Cause(
    "the expert's gain does not stabilise the dynamics seen so far; collect more data, and check "
    "that the state is complete"
)
UNSTABLE_LEARNER = Cause(
    "the expert's gain does not stabilise the learner's plant, so the two plants differ or the "
    "state is not complete; check the learner's wiring, signs and units"
)
SINGULAR_DESIGN = Cause("the model is too near to singular; rescale its states and inputs")
_NO_SADDLE = "no cost was found with a saddle point on "
NO_SADDLE_ON_DESIGN = Cause(_NO_SADDLE + "the given model; rescale it")
NO_SADDLE_ON_MODEL = Cause(_NO_SADDLE + "the dynamics seen so far; probe harder")
WEAK_ADVERSARY = Cause(
    "the measured disturbance is too weak to show its effect; record for longer, or raise "
    "learner.gamma or the disturbance"
)

CONTINUOUS, DISCRETE = Cause("continuous"), Cause("discrete (dlqr, {step_s:g} s)")
OTHER_KIND = Cause(
    "no {asked} cost of the form asked for gives the expert's gain, but a {other} one {does}; {key}"
)
OTHER_FORM = Cause(
    "no cost of the form asked for gives the expert's gain, but another {does}; {keys}"
)
SET_KIND = Cause('set learner.cost = "{kind}"')
SET_DISCOUNT = Cause("{key}, with discount = {factor:.9g} in place of discount_rate")
SET_DISCOUNT_RATE = Cause("{key}, with discount_rate = {rate:.6g} in place of discount")
LIFT_WEIGHTED = Cause("remove learner.weighted, since the expert may weight other signals")
LIFT_DIAGONAL = Cause('remove learner.structure = "diagonal"')
LIFT_R, LIFT_GAMMA = Cause('set learner.R = "learn"'), Cause("raise learner.gamma")
LIFT_OUTPUTS = Cause("measure the whole state, since the expert may weight more than the outputs")

NOT_OPTIMAL = Cause(
    "no cost explains the expert: the nearest optimal gain differs from its gain by "
    "{distance:.2%}, give or take {bound:.2%}{unitless}{dip}. That rules out every {kind} cost "
    "x'Qx + u'Ru with {cross} and {discount} discount, and rests on {assumptions}. "
    "learner.weighted, discount and discount_rate state other costs"
)
NO_CROSS, THIS_CROSS = Cause("no cross term"), Cause("no cross term, or on these weighted outputs,")
UNITLESS = Cause(" ({distance:.0%} whatever the units)")
DIP = Cause(
    ", and |1 + loop| falls to {size:.2f} +- {bound:.2f} at {rad_s:.3g} rad/s, where an optimal "
    "loop's stays above 1"
)
IF_DESIGNERS = Cause("the given model being the designer's")
IF_LINEAR = Cause("a linear plant with no further state")
IF_SAME_PLANT = Cause("the learner's plant being the same as the expert's")
IF_MECHANISM = Cause("the design having ignored the loop's delay and filters")
IF_OBSERVER = Cause("the expert's observer being built on the plant's own model")
IF_CONTINUOUS = Cause("a continuous design (for a discrete one, give its period)")

RESTS_ON_SAME_PLANT = Cause(
    "the expert's own data does not determine its plant, so the cost rests on the learner's plant "
    "being the same"
)
WEIGHTS = Cause("{name} = diag({values})")
OTHER_KIND_TOO = Cause(
    "a {other} cost gives this gain too, with other weights: {weights}. If that is how the expert "
    "was designed, {key}"
)
SEPARATE_SCALES = Cause(
    "the gain leaves open how the inputs' weights compare, as when each input has a loop of its "
    "own; give learner.R to settle the weights"
)
RIVAL = Cause(
    "the cost is not unique: this near the least gamma, the separate weights {weights} give the "
    "same gain. The bounds span both"
)

ON_LEARNER = Cause("on the learner's plant, {cause}")
NO_SADDLE_ON_LEARNER = Cause(
    "the learned cost has no saddle point on the learner's dynamics as seen so far; collect more "
    "data, or raise learner.gamma"
)
FAMILY_TRANSFERRED = Cause(
    "the cost is not unique: a {free}-dimensional family explains the expert equally well, "
    "and each member gives the learner another gain{narrow}"
)
NARROW = Cause('; learner.structure = "diagonal" narrows it')
