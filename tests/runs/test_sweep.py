"""Sweeps on real processes, and on a real Dask cluster on the loopback interface."""

import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pytest

from covctl_cli import RunError, load_problem, load_run, save_run, solve, solver, sweep
from covctl_cli.runs.sweep import cluster
from covctl_cli.runs.sweep.grid import list_cases, read_grid
from covctl_cli.runs.sweep.job import Job
from covctl_cli.runs.sweep.local import run_locally
from tests.fixtures import CART, WALK, assert_same, die, in_new_process, made_up_run, table


def identities(folder):
    return {file.parent.name: (file.stat().st_mtime_ns, file.stat().st_ino) for file in folder.glob("*/summary.json")}


def test_failed_cases_do_not_stop_the_rest(covctl):
    result = covctl("sweep", WALK, "--vary", "noise=0.2,1,=1+1", "--vary", "goal=-1,2", "-o", "study", status=1)
    rows = {(row["noise"], row["goal"]): row for row in table("study/results.csv")}
    assert list(rows) == [(noise, goal) for noise in ("0.2", "1", "'=1+1") for goal in ("-1", "2")]
    assert rows["1", "2"]["status"] in ("infeasible", "not_converged")
    assert (rows["'=1+1", "2"]["status"], rows["'=1+1", "2"]["folder"]) == ("invalid", "")
    assert "2 solved" in result.stdout and "[6/6]" in result.stderr

    row, alone = rows["0.2", "2"], solve(WALK, {"goal": 2})
    assert (row["status"], float(row["cost"])) == ("solved", alone.cost)
    assert_same(load_run(Path("study", row["folder"])).policy, alone.policy)
    assert Path("study/cost.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_several_files_with_one_missing_and_one_refused(covctl):
    shutil.copy(WALK, "twin.yaml")
    files = [WALK, "missing.yaml", CART, "twin.yaml"]
    covctl("sweep", *files, "--set", "solver.method=gradient", "--plots", "-o", "study", status=1)
    walk, missing, cart, twin = table("study/results.csv")
    assert [row["status"] for row in (walk, missing, cart)] == ["solved", "invalid", "error"]
    assert "constraint" in cart["message"] and cart["problem"] == "cart"
    assert (twin["problem"], twin["folder"]) == ("twin.yaml", walk["folder"])
    assert list(Path("study", walk["folder"]).glob("plots/*.png"))


def test_a_second_run_does_only_what_is_missing(here):
    def interrupt(result, ended, total):
        if ended == 3:
            raise KeyboardInterrupt

    study, vary = here / "study", {"goal": [1, 2, 3, 4]}
    with pytest.raises(KeyboardInterrupt):
        sweep(WALK, study, vary=vary, jobs=1, on_case=interrupt)
    assert not multiprocessing.active_children()
    rows = table(study / "results.csv")
    assert [row["status"] for row in rows] == ["solved", "solved", "solved", "pending"]
    (study / rows[0]["folder"] / "policy.npz").write_text("damaged")
    before = identities(study)

    results = sweep(WALK, study, vary=vary)
    assert [load_run(result.path).problem.target.mean[0] for result in results if result.solved] == [1, 2, 3, 4]
    untouched = {name for name, identity in identities(study).items() if before.get(name) == identity}
    assert untouched == {rows[1]["folder"], rows[2]["folder"]}


def test_a_new_model_is_compiled_once_for_all_cases(here, monkeypatch):
    def entries():
        return {file.name: file.stat().st_ino for file in cache.rglob("[!.]*")}

    def prepare_and_look(*arguments, prepare=solver.prepare):
        prepare(*arguments)
        prepared.update(entries())

    solve(WALK)
    passing = shutil.ignore_patterns(".*")  # the half-written entries of other tests, which vanish during a copy
    cache, prepared = shutil.copytree(os.environ["COVCTL_CACHE_DIR"], here / "cache", ignore=passing), {}
    monkeypatch.setenv("COVCTL_CACHE_DIR", str(cache))
    monkeypatch.setattr(solver, "prepare", prepare_and_look)
    before = entries()
    results = sweep(WALK, "study", vary={"noise": [0.1, 0.2, 0.3]}, overrides={"dynamics.x": "u - noise*x*t"})
    assert all(result.solved for result in results)
    assert before != prepared == entries()


@pytest.mark.slow
def test_killed_workers_are_replaced(here):
    killed = []

    def kill_all(result, ended, total):
        if ended == 1:
            for worker in multiprocessing.active_children():
                worker.kill()
                killed.append(worker)

    results = sweep(WALK, "study", vary={"goal": range(6)}, jobs=2, on_case=kill_all)
    assert killed and [result.status for result in results] == ["solved"] * 6


def test_a_case_that_kills_every_worker_is_given_up():
    document = load_problem(WALK).document
    jobs = [Job("fatal", document, die), Job("fine", document, None)]
    outcomes = {job.folder: outcome for job, outcome in run_locally(jobs, 1)}
    assert "died" in outcomes["fatal"] and "policy.npz" in outcomes["fine"]


def test_a_varied_key_cannot_hide_a_column(here):
    document = dict(load_problem(WALK).document, parameters={"status": 1, "goal": "status", "noise": 0.2})
    sweep(document, "study", vary={"status": [2]})
    (row,) = table("study/results.csv")
    assert (row["vary.status"], row["status"]) == ("2", "solved")


def test_someone_elses_results_are_not_overwritten(covctl):
    Path("results.csv").write_text("my,data\n")
    assert "not from a sweep" in covctl("sweep", WALK, "-o", ".", status=2).stderr
    assert Path("results.csv").read_text() == "my,data\n"


@pytest.mark.parametrize(
    "options", ["--vary nose=1,2", "--vary noise", "--jobs 0", "-o /dev/null/study", "--jobs 2 --scheduler unused"]
)
def test_bad_usage_is_status_2_and_writes_nothing(covctl, here, options):
    covctl("sweep", WALK, "-o", "study", *options.split(), status=2)
    assert not list(here.iterdir())


def test_without_dask_the_extra_is_named(here, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(RunError, match="`cluster` extra"):
        sweep(WALK, "study", scheduler="unused")


def test_a_scheduler_that_does_not_answer_is_reported(covctl, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        errors = covctl("sweep", WALK, "-o", "study", "--scheduler", address, status=2).stderr
    assert f"cannot reach a Dask scheduler at {address}" in errors


@pytest.fixture
def dask(tmp_path, monkeypatch):
    """A client of a scheduler with two workers, and the three processes by name. They work in `elsewhere`."""
    distributed = pytest.importorskip("distributed")
    elsewhere, contact = tmp_path / "elsewhere", tmp_path / "scheduler.json"
    elsewhere.mkdir()
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")  # how long it tries a dead worker
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", contact]
    with ExitStack() as stack:

        def start(*arguments):
            process = subprocess.Popen([sys.executable, "-m", "dask", *arguments, *local], cwd=elsewhere)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0")
        workers = {name: start("worker", "--name", name, "--nthreads", "2", "--no-nanny") for name in ("one", "two")}
        client = stack.enter_context(distributed.Client(scheduler_file=str(contact), timeout=60, set_as_default=False))
        client.wait_for_workers(2, timeout=60)
        yield client, workers | {"scheduler": scheduler}


@pytest.mark.slow
def test_a_cluster_finishes_though_a_worker_is_killed_midway(here, tmp_path, dask):
    client, processes = dask
    lost = []

    def kill_a_busy_worker(result, ended, total):
        busy = [address for address, tasks in client.processing().items() if tasks]
        if busy and not lost:
            lost.append(client.scheduler_info()["workers"][busy[0]]["name"])
            processes[lost[0]].kill()

    shutil.copy(WALK, "walk.yaml")  # a relative path, which means nothing where the workers are
    address = client.scheduler.address
    results = sweep("walk.yaml", "study", vary={"goal": range(24)}, scheduler=address, on_case=kill_a_busy_worker)
    assert lost and len(client.nthreads()) == 1
    assert [row["status"] for row in table("study/results.csv")] == ["solved"] * 24
    for goal, result in enumerate(results):
        assert_same(load_run(result.path).policy, solve(WALK, {"goal": goal}).policy)
    assert not list((tmp_path / "elsewhere").iterdir())


@pytest.mark.slow
def test_a_case_that_kills_its_dask_worker_takes_no_other_with_it(here, monkeypatch):
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "PATIENCE", 0.1)
    document, notices = load_problem(WALK).document, []
    jobs = [Job("fatal", document, die), Job("queued behind it", document, None)]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),  # spares three restarts
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as local,
    ):
        outcomes = dict(cluster.run_on_cluster(jobs, local.scheduler_address, notices.append))
    assert "died" in outcomes[jobs[0]] and "policy.npz" in outcomes[jobs[1]]
    assert any("died on 2 cases" in notice for notice in notices)


@pytest.mark.slow
def test_a_lost_scheduler_gets_one_message_and_the_sweep_can_be_resumed(here, dask):
    client, processes = dask
    arguments = ["sweep", WALK, "--vary", f"goal={','.join(map(str, range(24)))}", "-o", "study"]
    impatient = "from covctl_cli.runs.sweep import cluster; cluster.CONNECT_TIMEOUT = 3"
    process = in_new_process(*arguments, "--scheduler", client.scheduler.address, before=impatient)
    assert "solved" in process.stderr.readline()
    processes["scheduler"].kill()
    errors = process.communicate()[1]
    assert process.returncode == 2 and "lost the scheduler" in errors and "Traceback" not in errors
    assert {row["status"] for row in table("study/results.csv")} == {"solved", "pending"}
    assert all(result.solved for result in sweep(WALK, "study", vary={"goal": range(24)}))


def test_paths_that_leave_a_table_earn_one_warning_also_from_cases_that_were_done_before(here):
    cases = list_cases([WALK], read_grid({"goal": [1, 2, 3]}), {"tables": {"f": {"x": [0, 1], "values": [0, 1]}}})
    for case, beyond in zip(cases, [(), ("9 paths leave 'f'.",), ("7 paths leave 'f'.",)], strict=True):
        run = made_up_run(case.problem)
        solution = replace(run.solution, check=replace(run.solution.check, beyond_tables=beyond))
        save_run(replace(run, solution=solution), Path("study", case.folder), plots=False)
    with pytest.warns(UserWarning, match=r"2 of 3 cases\. In .*goal=2.*, 9 paths leave 'f'") as caught:
        sweep(cases[0].problem, "study", vary={"goal": [1, 2, 3]})
    assert len(caught) == 1
