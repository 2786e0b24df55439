"""Trials give the same rows wherever they run, and are reused only under the same settings."""

import os
import socket
import sys
from dataclasses import replace

import dask
import pandas as pd
import pytest
from distributed import LocalCluster

import sqlib as sq
from sqlib import steel
from sqlib.steel import experiments, sweep
from sqlib.steel.sweep import Sweep

COMPANY = steel.load()
CASES = [{"n": n} for n in range(4)]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def calls():
    return []


@pytest.fixture
def trial(calls):
    def third(instance, n):
        calls.append(n)
        return {"value": instance.price * n / 3}

    return third


@pytest.fixture(scope="module")
def cluster():
    # One worker with two threads: trials then cross a process border and share an interpreter.
    with LocalCluster(n_workers=1, threads_per_worker=2, **LOOPBACK) as running:
        yield running


def test_a_rerun_computes_only_what_is_missing_or_damaged(tmp_path, trial, calls):
    stored = Sweep(1, store=tmp_path)
    stored.run("", trial, COMPANY, CASES[:1])
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:50])
    stored.run("", trial, COMPANY, CASES[1:3])
    calls.clear()
    rows = stored.run("", trial, COMPANY, CASES)
    assert calls == [0, 3]
    assert list(rows["value"]) == [24.29 * n / 3 for n in range(4)]


@pytest.mark.parametrize("change", ["instance", "risk", "case", "trial", "numpy", "source"])
def test_other_settings_are_never_reused(tmp_path, monkeypatch, trial, calls, change):
    stored, instance, case = Sweep(1, store=tmp_path), COMPANY, {"n": 1}
    stored.run("", trial, instance, [case])
    if change == "instance":
        instance = replace(COMPANY, margin=COMPANY.margin + 1e-12)
    elif change == "risk":
        instance = replace(COMPANY, risk=sq.MeanCVaR(0.5, 0.25))
    elif change == "case":
        case = {"n": 2}
    elif change == "trial":
        trial.__name__ = "another"
    else:
        monkeypatch.setitem(sweep.versions(), change, "another")
    stored.run("", trial, instance, [case])
    assert len(calls) == 2


def test_processes_and_dask_equal_the_serial_run(monkeypatch, cluster):
    monkeypatch.setattr(experiments, "PAIRS", ((3, 3), (3, 4), (5, 5)))
    serial, *others = (
        experiments.table(COMPANY, where, seed=3).drop(columns="seconds")
        for where in (Sweep(1), Sweep(2), Sweep(scheduler=cluster.scheduler_address))
    )
    for other in others:
        pd.testing.assert_frame_equal(other, serial, check_exact=True)


@pytest.mark.parametrize("jobs", [None, 1])
def test_with_a_scheduler_no_trial_runs_here(cluster, jobs):
    remote = Sweep(jobs, cluster.scheduler_address)
    rows = remote.run("", lambda instance, n: {"process": os.getpid()}, COMPANY, CASES)
    assert set(rows["process"]) == {worker.pid for worker in cluster.workers.values()}


def test_a_worker_with_other_code_is_refused(monkeypatch, cluster, trial):
    monkeypatch.setitem(sweep.versions(), "source", "another")
    with pytest.raises(sq.ModelError, match="another version of: source"):
        Sweep(scheduler=cluster.scheduler_address).run("", trial, COMPANY, CASES)


def test_a_cluster_without_workers_is_refused(trial):
    with LocalCluster(n_workers=0, **LOOPBACK) as empty, pytest.raises(sq.Error, match="no work"):
        Sweep(scheduler=empty.scheduler_address).run("", trial, COMPANY, CASES)


def test_a_scheduler_that_does_not_answer_is_refused(trial):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(sq.ModelError, match="Cannot reach a Dask scheduler"):
            Sweep(scheduler=f"127.0.0.1:{deaf.getsockname()[1]}").run("", trial, COMPANY, CASES)


def test_without_dask_the_cure_is_named(monkeypatch, cluster, trial):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sq.ModelError, match="pip install distributed"):
        Sweep(scheduler=cluster.scheduler_address).run("", trial, COMPANY, CASES)


def test_a_process_that_dies_is_reported():
    with pytest.raises(sq.Error, match="worker process died"):
        Sweep(2).run("", lambda instance, n: os._exit(1), COMPANY, CASES)
