"""`irlrig sweep`, with real worker processes and a real Dask cluster on loopback."""

import csv
import os
import signal
import socket
import statistics
import subprocess
import sys
from concurrent.futures import Future
from pathlib import Path

import pytest

import irlrig
import processes
from irlrig.cli import main
from irlrig.scenario.document import load_document
from irlrig.sweep.digests import build
from irlrig.sweep.journal import open_journal
from irlrig.sweep.outcomes import Outcome, Outcomes, run_one
from irlrig.sweep.plan import Plan
from irlrig.sweep.table import tabulate, write_csv
from irlrig.sweep.workers import QUEUED_PER_WORKER, Workers, run_all

FORMAT_1 = Path(__file__).parents[1] / "format_1"
SCENARIO = FORMAT_1 / "sweep.toml"
SEEDS = 15
SWEEP = ("sweep", SCENARIO, "--seeds", SEEDS, "--noise", "0,0.001", "--rate", "100,200", "--json")
FIXTURE_SWEEP = (SCENARIO, "--seeds", 2, "--noise", "0,0.5")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The folder and the JSON of the sweep, uninterrupted."""
    out = tmp_path_factory.mktemp("whole")
    run = processes.irlrig(*SWEEP, "--workers", 2, "--out", out)
    assert run.status == 0
    return out, run.json


@pytest.fixture
def sweep(capsys):
    """The command in this process, for cases that start no worker."""

    def run(*words):
        return main(["sweep", *map(str, words)]), *capsys.readouterr()

    return run


def journal_lines(out):
    path = out / "journal.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def test_a_row_sums_up_the_same_runs_made_one_by_one(whole):
    out, summary = whole
    document = load_document(SCENARIO, **{"plant.noise": 0.001, "plant.dt": 0.005})
    results = [irlrig.simulate(document, seed=seed) for seed in range(1, SEEDS + 1)]
    good = [result for result in results if result.status == "converged"]
    row = summary["table"][3]
    assert (row["plant.noise"], row["rate"], row["converged"]) == (0.001, 200, len(good))
    assert row["cost_error_max"] == max(result.extras["truth"]["cost_error"] for result in good)
    assert row["data_seconds_median"] == statistics.median(result.data_seconds for result in good)
    with (out / "table.csv").open() as file:
        assert {key: float(cell) for key, cell in list(csv.DictReader(file))[3].items()} == row
    with (out / "runs.csv").open() as file:
        assert [run["reason"] for run in csv.DictReader(file)][3::4] == [r.reason for r in results]
    assert (out / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_stopped_and_killed_sweep_leaves_no_worker_and_resumes_to_the_same_files(whole, tmp_path):
    words = (*SWEEP, "--workers", 1, "--out", tmp_path)
    for number, status in ((signal.SIGINT, 1), (signal.SIGKILL, -signal.SIGKILL)):
        before = journal_lines(tmp_path)
        with processes.Irlrig(*words) as run:
            processes.until(lambda before=before: journal_lines(tmp_path) >= before + 3)
            workers = processes.descendants(run.process.pid)
            run.signal(number)
            assert run.wait() == status
            assert workers
            processes.until(lambda workers=workers: not any(map(processes.running, workers)))
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write('{"run": 59, "status": "conv')
    resumed = processes.irlrig(*words)
    assert "resuming" in resumed.stderr
    assert resumed.json == whole[1]
    assert journal_lines(tmp_path) == 1 + 4 * SEEDS
    for name in ("table.csv", "runs.csv"):
        assert (tmp_path / name).read_bytes() == (whole[0] / name).read_bytes()


def test_a_killed_worker_is_reported(tmp_path):
    with processes.Irlrig("sweep", SCENARIO, "--seeds", 9999, "--workers", 1) as run:

        def workers():
            found = processes.descendants(run.process.pid)
            return [pid for pid in found if processes.name_of(pid) == "irl-worker"]

        os.kill(processes.until(workers)[0], signal.SIGKILL)
        assert run.wait() == 3
        assert "lost a worker" in run.stderr


def test_a_dask_cluster_gives_the_same_table(whole):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        run = processes.irlrig(*SWEEP, "--scheduler", cluster.scheduler_address)
        assert (run.status, run.json) == (0, whole[1])
        processes.until(lambda: not cluster.scheduler.tasks, "the runs to be forgotten")
        assert cluster.scheduler.workers


def test_a_scheduler_that_is_not_there_is_one_message(sweep, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("irlrig.sweep.workers.CONNECT_S", 0.2)
    assert sweep(SCENARIO, "--scheduler", "nonsense://")[0] == 2
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        status, _, error = sweep(SCENARIO, "--scheduler", f"127.0.0.1:{deaf.getsockname()[1]}")
    assert (status, "cannot reach a Dask scheduler" in error) == (3, True)


def test_a_silent_scheduler_does_not_block_a_stop():
    pytest.importorskip("distributed")
    serve = (
        "import asyncio, distributed\nasync def serve():\n"
        " async with distributed.Scheduler(host='127.0.0.1', dashboard_address='127.0.0.1:0',"
        " dashboard=False) as s: print(s.address, flush=True); await s.finished()\n"
        "asyncio.run(serve())"
    )
    with subprocess.Popen([sys.executable, "-c", serve], stdout=subprocess.PIPE) as scheduler:
        try:
            address = scheduler.stdout.readline().decode().strip()
            with processes.Irlrig("sweep", SCENARIO, "--scheduler", address) as run:
                processes.until(lambda: "no workers yet" in run.stderr)
                scheduler.send_signal(signal.SIGSTOP)
                processes.until(lambda: "does not answer" in run.stderr)
                run.signal(signal.SIGINT)
                assert (run.wait(), "Traceback" in run.stderr) == (1, False)
        finally:
            scheduler.kill()


def test_a_journal_knows_when_its_fmu_or_irlrig_has_changed(tmp_path, monkeypatch):
    fmu = tmp_path / "a.fmu"
    plan = Plan({"plant": {"fmu": str(fmu)}}, "direct", [], 0, 1)

    def doubts(content):
        fmu.unlink(missing_ok=True)
        fmu.write_bytes(content)
        with open_journal(tmp_path / "out", plan) as journal:
            return journal.doubts

    assert doubts(b"one") == doubts(b"one") == []
    with pytest.raises(irlrig.InputError, match=r"a\.fmu has changed"):
        doubts(b"other")
    monkeypatch.setattr("irlrig.sweep.journal.build", lambda: "0.1.0+later")
    assert doubts(b"one") == [f"irlrig has changed since, from version {build()} to 0.1.0+later"]


@pytest.mark.parametrize(
    ("edit", "flags", "cause"),
    [
        (("", ""), ("--seeds", 3), "another number of seeds"),
        (("", ""), ("--amplitude", 2), "another grid"),
        (("", ""), ("--duration", 9), "another scenario"),
        (('sweep", "format": 1', 'sweep", "format": 3'), (), "upgrade irlrig"),
        (('"run": 1', '"run": 99'), (), "is damaged"),
        (("irlrig sweep", "notes"), (), "not a sweep's journal"),
    ],
)
def test_another_sweeps_journal_is_refused_untouched(sweep, tmp_path, edit, flags, cause):
    text = (FORMAT_1 / "sweep.jsonl").read_text().replace(*edit)
    (tmp_path / "journal.jsonl").write_text(text)
    status, _, error = sweep(*FIXTURE_SWEEP, *flags, "--out", tmp_path)
    assert (status, cause in error) == (2, True), error
    assert (tmp_path / "journal.jsonl").read_text() == text


def test_a_folder_holds_one_running_sweep(tmp_path):
    plan = Plan({}, "direct", [], 0, 1)
    with (
        open_journal(tmp_path, plan),
        pytest.raises(irlrig.InputError, match="another sweep is running"),
        open_journal(tmp_path, plan),
    ):
        pass


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--noise", "0,-1"), "at plant.noise = -1"),
        (("--set", "plant.nois=1"), "did you mean noise"),
        (("--set", "noise"), "KEY=X"),
        (("--set", "seed=1,2"), "use --seeds"),
        (("--rate", "0"), "positive number of Hz"),
        (("--rate", "100", "--set", "plant.dt=0.1"), "swept twice"),
        (("--seeds", 10**7), "past the limits"),
        (("--method", "paper", "--set", "learner.structure=diagonal"), "direct method"),
        (("--workers", 0), "--workers"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_runs(sweep, tmp_path, flags, cause):
    status, _, error = sweep(SCENARIO, *flags, "--out", tmp_path / "out")
    assert (status, cause in error) == (2, True), error
    assert not (tmp_path / "out").exists()


def test_wrong_verdicts_and_failures_are_counted(tmp_path):
    plan, outcomes = Plan({}, "direct", [("plant.name", ["=1+1"])], 0, 4), Outcomes(4)
    with open_journal(tmp_path, plan) as journal:
        for run, error in enumerate([0.001, 0.02, float("inf")]):
            journal.add(Outcome(run, "converged", "", 0.0, error, 0.0, 0.01, 1.0))
        journal.add(run_one(3, {}, "direct", build()))
        for outcome in journal:
            outcomes.add(outcome)
    (row,) = tabulate(plan, outcomes)
    assert (row["converged"], row["wrong"], row["failed"]) == (3, 2, 1)
    assert row["cost_error_median"] == 0.02
    write_csv(tmp_path / "table.csv", [row])
    assert "\n'=1+1," in (tmp_path / "table.csv").read_text()


def test_only_a_few_of_a_thousand_runs_are_queued_at_once():
    submitted = []

    def submit(run, *_):
        submitted.append(run)
        future = Future()
        future.set_result(Outcome(run, "converged", ""))
        return future

    plan, workers = Plan({}, "direct", [], 0, 1000), Workers(submit, lambda: 2, "")
    for done, _ in enumerate(run_all(plan, range(1000), workers, lambda: False)):
        assert len(submitted) - done <= 2 * QUEUED_PER_WORKER
    assert submitted == list(range(1000))
