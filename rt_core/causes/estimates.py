"""Why the data does not give the expert's gain or the dynamics, and what an estimate assumes."""

from rt_core.causes.cause import GIVE_MODEL, Cause

SINGULAR = Cause("the data is too near to singular; probe harder or over a wider band")
TOO_FEW = Cause("there are too few unbroken samples; record for longer")
NOT_FINITE = Cause("{signal} was not a finite number in {count} samples, which were left out")

TOO_FEW_OF_EXPERT = Cause("there are too few samples of the expert; record it for longer")
NOT_SEPARATED = Cause(
    "the expert's unsaturated motion does not separate {weakest}; probe it, or start it further "
    "from rest"
)
NO_FEEDBACK = Cause("the expert's input does not depend on its state; check the signals")

POORLY_EXCITED = Cause(
    "{weakest} did not move independently enough to show the dynamics (excitation {level:.2g}, 1 "
    "is needed); {advice}"
)
PROBE_HARDER = Cause("probe harder, over a band that covers the plant's modes, or for longer")
FAR_APART = Cause(
    "the samples are far apart, so if the log is slower than its controller, log every tick or "
    f"{GIVE_MODEL}; otherwise {PROBE_HARDER.template}"
)
STILL_DISTURBANCE = Cause("make it vary, or leave it and gamma out")
FAST_MODE = Cause("the plant has a mode too fast for its sampling period; sample faster")
LONG_DELAY = Cause(
    "the input seems to act more than {delay_s:.3g} s late, the most that can be allowed for; "
    "shorten the delay, or " + GIVE_MODEL
)
SUMS_UNSEEN = Cause(
    "{name} sums a signal that is not in the state, so the reference's effect on it is not known; "
    "add that signal to the state"
)
NOT_THE_INTEGRAL = Cause("{name} is not the plain integral of {of}; check its units, or rename it")
LEAKY_INTEGRAL = Cause(
    "{name} looks like an integral of the error in {of}, with a leak or anti-windup; write "
    '"integral:{of}" in its place, or add a probe'
)
_CHECK_RATE = "the rate of {of}; check rate_of, and their signs and units"
NOT_THE_RATE = Cause("{name} does not follow " + _CHECK_RATE)
SCALED_RATE = Cause("{name} is {scale:.3g} times " + _CHECK_RATE)

_LEADS = (
    "the state moves ahead of the input, as when a log is slower than its controller or holds an "
    "observer's estimates"
)
SLOW_LOG = Cause(f"{_LEADS}; log the sensors at every tick of the controller, or {GIVE_MODEL}")
LEAD_ALLOWED_FOR = Cause(f"{_LEADS}; that was allowed for, but it hides any delay")
UNNAMED_INTEGRAL = Cause(
    "{name} is an integral of the error in {of}, so it was taken as part of the expert, not of "
    'the plant; to say so, write "integral:{of}" in its place'
)
REFERENCE_AS_PROBE = Cause(
    "the reference stands in for a probe, which assumes that it reaches the plant only through "
    "the input, that it does not follow the state or a disturbance, and that no state but an "
    "integral is computed from it"
)
NOISE_DRIVEN = Cause(
    "the probing hardly moves {names}, so its own past was used instead, which assumes that white "
    "noise drives it"
)
