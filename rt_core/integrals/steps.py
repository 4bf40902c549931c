"""Compiled: turn each sample into the row of the step that ends at it, in a ring of such rows.

`rt_core.integrals.first_order` owns the arrays, and `rt_core.integrals.columns` explains a row.
"""

from rt_core.arrays import Array
from rt_core.compiling import kernel
from rt_core.signals import MAX_MAGNITUDE

# Blocks of a row; `starts[block]` is where each begins.
RATE, STATE, INPUT, DISTURBANCE, SHIFTED, ACCELERATION, SIGN, CUBE = range(8)
ONE, INSTRUMENT, PAST, LAW, VALID = range(8, 13)
# Rows of `track`, whose columns are the states and then the inputs.
ORIGIN, LAST, BEFORE_LAST, ROUGHNESS, LOWEST, HIGHEST, SET_POINT, MEAN = range(8)
# Entries of `counts`. RECENT_SPIKES has a bit for each recent sample, the newest lowest.
SAMPLES, GAPS, OUTLIERS, SATURATED, RECENT_SPIKES, SUM_SPAN, SUM_SPAN_CUBED = range(7)
IN_RUN, NEWEST_INPUT, LAST_WAS_UNUSABLE = range(7, 10)

WARM_UP_SAMPLES = 8
SPIKE_SIGMAS = 6.0
SPIKE_SHARE_OF_RANGE = 0.01
ROUGHNESS_MEMORY = 500
# Outliers are rare, and each makes up to three spikes. More than two outliers' worth means
# that the signal has become rougher, as after a quiet stretch, so the test learns from them.
CROWD_SPIKES, CROWD_SAMPLES = 6, 16
NEGLIGIBLE = 1e-60  # Filters are flushed to zero here, because subnormal numbers are slow.
LARGEST_CUBED = 1e30  # So that the square of a cube stays finite.


@kernel("b1(f8[:, ::1], i8, i8)")
def _usable(values: Array, k: int, size: int) -> bool:
    """Whether row k is `size` finite numbers that can be multiplied without overflow."""
    usable = values.shape[1] == size
    for i in range(values.shape[1]):
        usable &= abs(values[k, i]) < MAX_MAGNITUDE
    return usable


@kernel("b1(f8[::1], f8[:, ::1], f8[::1])")
def _judge_last(now: Array, track: Array, counts: Array) -> bool:
    """Whether the last sample lies far outside both neighbours, which no step or ramp does."""
    spike, recent = False, int(counts[RECENT_SPIKES])
    for i in range(len(now)):
        last, before = track[LAST, i], track[BEFORE_LAST, i]
        excess = max(last - max(now[i], before), min(now[i], before) - last)
        floor = SPIKE_SHARE_OF_RANGE * (track[HIGHEST, i] - track[LOWEST, i])
        if excess > floor and excess * excess > SPIKE_SIGMAS**2 * track[ROUGHNESS, i] > 0:
            spike = counts[SAMPLES] > WARM_UP_SAMPLES
    spikes = 0
    for age in range(CROWD_SAMPLES):
        spikes += recent >> age & 1
    crowded, follows_spike = spike and spikes >= CROWD_SPIKES, recent & 1
    if crowded or not (spike or follows_spike):
        rate = 1.0 / min(counts[SAMPLES], CROWD_SAMPLES if crowded else ROUGHNESS_MEMORY)
        for i in range(len(now)):
            last, roughness = track[LAST, i], track[ROUGHNESS, i]
            change = (last - track[BEFORE_LAST, i]) ** 2
            if change > NEGLIGIBLE:  # Standing still says nothing of a signal's roughness.
                track[ROUGHNESS, i] += (rate if roughness else 1.0) * (change - roughness)
            track[LOWEST, i] = min(track[LOWEST, i], last)
            track[HIGHEST, i] = max(track[HIGHEST, i], last)
    # The input's answer to a lone outlier is not a second one.
    counts[OUTLIERS] += crowded or (spike and not follows_spike)
    counts[RECENT_SPIKES] = (2 * recent + spike) % 2**CROWD_SAMPLES
    return spike


@kernel("void(f8[::1], i8, i8[::1], f8[:, ::1], f8[::1], f8[:, ::1], i8, f8, i8[::1])")
def _shift_inputs(
    now: Array,
    ticks: int,
    shifts: Array,
    inputs: Array,
    counts: Array,
    ring: Array,
    at: int,
    span: float,
    starts: Array,
) -> None:
    """Remember the input for `ticks` more ticks, and write how it differed at each shift."""
    size, m = inputs.shape
    n, newest = len(now) - m, int(counts[NEWEST_INPUT])
    for _ in range(min(ticks, size)):
        newest = newest + 1 if newest + 1 < size else 0
        for i in range(m):
            inputs[newest, i] = now[n + i]
    counts[NEWEST_INPUT] = newest
    for j in range(len(shifts)):
        then = newest - max(shifts[j], 0)  # The next input is filled in when it comes.
        for i in range(m):
            ring[at, starts[SHIFTED] + j * m + i] = span * (inputs[then, i] - now[n + i])


@kernel("void(f8[::1], f8[:, ::1], f8[::1], f8[:, ::1], i8, i8[::1], f8)")
def _shape(
    now: Array, track: Array, counts: Array, ring: Array, at: int, starts: Array, span: float
) -> None:
    """Write the sign of each signal, and the cube of its distance from its operating point.

    That is zero once the signal has been on both sides of it, and until then its mean so far.
    """
    rate = 1.0 / counts[IN_RUN]
    for i in range(len(now)):
        track[MEAN, i] += rate * (now[i] - track[MEAN, i])
        rest = 0.0 if track[LOWEST, i] <= 0 <= track[HIGHEST, i] else track[MEAN, i]
        away = min(max(now[i] - rest, -LARGEST_CUBED), LARGEST_CUBED)
        ring[at, starts[SIGN] + i] = span * ((now[i] > 0) - (now[i] < 0))
        ring[at, starts[CUBE] + i] = span * away * away * away


@kernel("void(f8[::1], f8[:, ::1], f8[::1], f8, f8[:, ::1], i8, i8)")
def _filter(
    signals: Array, lags: Array, poles: Array, span: float, ring: Array, at: int, column: int
) -> None:
    """Step a bank of first-order lags for each signal; write the signal and its lags."""
    for i in range(len(signals)):
        if i < len(signals) - 1:  # The last is zero: its lags decay from the start of the run.
            ring[at, column] = signals[i]
            column += 1
        for j in range(len(poles)):
            lag = lags[i, j] + min(1.0, poles[j] * span) * (signals[i] - lags[i, j])
            ring[at, column + j] = lags[i, j] = lag if abs(lag) > NEGLIGIBLE else 0.0
        column += len(poles)


@kernel(
    "i8(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], b1[::1], b1[::1], f8[::1], b1,"
    " f8[:, ::1], i8[::1], i8[::1], i8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8[::1],"
    " f8[::1], f8[::1], i8)"
)
def record_steps(
    x: Array,
    u: Array,
    d: Array,
    e: Array,
    reference: Array,
    saturated: Array,
    follows: Array,
    spans: Array,
    probed: bool,
    ring: Array,
    starts: Array,
    shifts: Array,
    positions: Array,
    track: Array,
    inputs: Array,
    lags: Array,
    poles: Array,
    counts: Array,
    now: Array,
    outside: Array,
    lead_in: int,
) -> int:
    """Write the steps that end at these samples into the ring. Returns how many were unusable.

    `now` is room for x and u. `outside` is room for what `lags` follows: e, d, the reference (if
    there is room) and a zero. The first `lead_in` steps of a run are not valid.
    """
    n, m = starts[STATE], inputs.shape[1]
    z, unusable = starts[SHIFTED] - starts[DISTURBANCE], 0
    at = (int(counts[SAMPLES]) - 1) % len(ring)
    for k in range(len(x)):
        span = spans[k]
        usable = _usable(x, k, n) & _usable(u, k, m) & _usable(d, k, z) & _usable(e, k, m)
        if not (usable and _usable(reference, k, n) and 0 < span < MAX_MAGNITUDE):
            unusable, counts[LAST_WAS_UNUSABLE] = unusable + 1, 1.0
            continue
        for i in range(n + m):
            now[i] = x[k, i] if i < n else u[k, i - n]
        joined = follows[k] and counts[IN_RUN] > 0 and not counts[LAST_WAS_UNUSABLE]
        # Over a gap, the input is taken to have been what it is now.
        ticks = 1 if joined else int(min(max(span, 1.0), len(inputs)))
        if not counts[IN_RUN]:
            ticks = len(inputs)
            for line in (ORIGIN, LAST, BEFORE_LAST, LOWEST, HIGHEST):
                for i in range(n + m):
                    track[line, i] = now[i]
        elif not joined:
            counts[GAPS] += 1
        before, at = at, at + 1 if at + 1 < len(ring) else 0
        settled = counts[SAMPLES] > WARM_UP_SAMPLES and counts[IN_RUN] > lead_in
        ring[at, starts[VALID]] = joined and settled
        counts[SAMPLES] += 1
        counts[IN_RUN] += 1
        counts[SATURATED] += saturated[k]
        counts[LAST_WAS_UNUSABLE] = 0.0
        if _judge_last(now, track, counts):
            ring[at, starts[VALID]] = ring[before, starts[VALID]] = 0.0
        if joined:
            counts[SUM_SPAN] += span
            counts[SUM_SPAN_CUBED] += span * span * span

        lawful = 0.0 if saturated[k] else 1.0
        for i in range(n):
            last, change = track[LAST, i] - track[ORIGIN, i], now[i] - track[LAST, i]
            ring[at, starts[RATE] + i] = change
            ring[at, starts[STATE] + i] = span * (last + change / 2)
            ring[at, starts[PAST] + i] = track[BEFORE_LAST, i] - track[ORIGIN, i]
            ring[at, starts[LAW] + i] = lawful * (last - track[SET_POINT, i])
            if len(outside) > m + z + 1:
                outside[m + z + i] = track[SET_POINT, i]
            track[SET_POINT, i] = reference[k, i]
        for j in range(len(positions)):
            ring[at, starts[ACCELERATION] + j] = ring[at, starts[RATE] + positions[j]] / span
        for i in range(m):
            held = u[k, i] - track[ORIGIN, n + i]
            ring[at, starts[INPUT] + i] = span * held
            ring[at, starts[LAW] + n + i] = lawful * (held - e[k, i])
            ring[before, starts[SHIFTED] + i] = joined * span * (u[k, i] - track[LAST, n + i])
            outside[i] = e[k, i] if probed else 0.0
        for i in range(z):
            ring[at, starts[DISTURBANCE] + i] = span * d[k, i]
            outside[m + i] = d[k, i]
        ring[at, starts[ONE]] = span
        ring[at, starts[LAW] + n + m] = lawful
        for i in range(n + m):
            track[BEFORE_LAST, i], track[LAST, i] = track[LAST, i], now[i]
        _shift_inputs(now, ticks, shifts, inputs, counts, ring, at, span, starts)
        _shape(now, track, counts, ring, at, starts, span)
        _filter(outside, lags, poles, span, ring, at, starts[INSTRUMENT])
    return unusable
