"""Why a learned gain may not drive the learner's plant."""

from rt_core.causes.cause import Cause

NOT_DEPLOYED = Cause("the gain was not deployed: {cause}")

UNSEEN = Cause("there is too little data from the learner's plant to check its stability")
DOUBTFUL = Cause("the data does not rule out an unstable sampled loop")
UNSTABLE = Cause("it would make the sampled loop unstable; shorten the period")
DISCOUNTED = Cause(
    "K is optimal for the discounted cost, but does not stabilise the plant; use it on no rig"
)
LATE = Cause(
    "the delay from a measurement to its command's effect would make the loop unstable, though it "
    "is stable without; shorten that delay"
)
FILTERED = Cause(
    "the rate filter's lag would make the loop unstable, though it is stable without; raise the "
    "filter's cut-off"
)

UNCONFIRMED = Cause("fresh samples of the learner's plant must confirm its model, but {cause}")
NOT_THE_DESIGN = Cause("the learner's plant differs from [model] by {apart:.0%} or more")
NOT_THE_STORED = Cause(
    "the learner's plant differs by {apart:.0%} or more from that of the earlier data; check the "
    "rig, or start afresh"
)
NOT_THE_EXPERTS = Cause(
    "the learner's plant differs from the expert's by {apart:.0%} or more, so the expert's gain "
    "and observer do not suit it; check the rig"
)
PLANTS_DIFFER = Cause(
    "the learner's plant differs from the expert's by {apart:.0%} or more{reversed}; check the "
    "wiring, signs and units, or set learner.transfer = true{direct} if they are meant to differ"
)
REVERSED = Cause(", and {names} acts on it in the opposite direction")
RESTS_OUTSIDE = Cause(
    "its law would hold {name} at {rest:.3g}, outside safety.envelope ({limit:g} about "
    "{reference:g}); set learner.reference to where the learner should rest, or widen the envelope"
)
