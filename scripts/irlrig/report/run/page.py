"""Put the sections of a run's report in order."""

from bridge.records.recording_reader import Recording
from irlrig.display.summary import count
from irlrig.report import canvas, markup, optimality, stability, verdict, weights
from irlrig.report.page import details, whole_page
from irlrig.report.run import learning_figures, signal_figures, timing
from irlrig.report.run.history import History
from rt_core.result import Result


def render(recording: Recording) -> str:
    """The whole page."""
    history, settings = History(recording), recording.settings
    stored = recording.saved_result() or recording.result
    result = stored or _last_known(history, recording.method)
    no_samples = markup.absent("The recording holds no samples.") * (len(history.whole) < 2)
    counts = {"recorded samples": recording.samples, "samples": result.samples, **result.extras}
    with canvas.style():
        sections = {
            "Learning": learning_figures.learning(history, result),
            "Learner against expert": no_samples or signal_figures.states(history),
            "Inputs and hand-over": no_samples or signal_figures.inputs(history),
            "Cost and gain": weights.section(settings, result),
            "Is the expert optimal?": optimality.section(settings, result),
            "Poles and stability margins": stability.section(settings, result),
            "Timing": timing.section(history, result),
            "Settings and counts": details({"Settings": settings.document, "Run": counts}),
        }
    notes, link = recording.notes(), result.extras.get("link")
    if isinstance(link, dict) and link.get("failed") and link.get("reason") != result.reason:
        notes = [*notes, f"The run ended on a fault: {link.get('reason')}."]
    tiles = [("Data", f"{result.data_seconds:.3g} s", count(result.updates, "update"))]
    tiles += _hand_over(history, result) if stored else []
    cut_at_s = None if stored else history.end_s
    header = verdict.header(settings, result, history.rig.name, notes, tiles, cut_at_s)
    return whole_page(history.rig.name, header, sections)


def _last_known(history: History, method: str) -> Result:
    """For a recording without its result: the last update, with no verdict."""
    reason = "The figures are those of the last recorded update. irlrig replay recomputes the rest."
    known = {
        key: getattr(update, key)
        for _, update in history.updates.pairs()[-1:]
        for key in ("K", "L", "P", "Q", "R", "error_estimate")
    }
    known |= {"data_seconds": history.end_s, "gamma": history.settings.gamma}
    return Result("aborted", method, reason, updates=history.updates.count, **known)


def _hand_over(history: History, result: Result) -> list[verdict.Tile]:
    if result.handover_seconds is None:
        return [("Hand-over", "none", "no learned gain in charge")]
    ending = "learned gain in charge" if result.deployed else "not in charge at the end"
    if history.taken_back_s is not None:
        ending = f"taken back at {history.taken_back_s:.3g} s"
    # After a reconnect, the plant's clock is not the one on the page's axes.
    early = history.restarts_s and history.restarts_s[0] < (history.handover_s or 0.0)
    at_s = history.handover_s if early else None
    tiles = [("Hand-over", f"{at_s or result.handover_seconds:.3g} s", ending)]
    if isinstance(result.watch, dict):
        rejected = f"{count(history.rejected.count, 'reading')} rejected"
        tiles.append(("Watch", "on" if result.watch.get("on") else "off", rejected))
    return tiles
