import os
import signal
from contextlib import closing

import pytest

from gateway.common.process_worker import ProcessWorker, WorkerError


def test_jobs_run_in_another_process_and_their_errors_come_back():
    with closing(ProcessWorker()) as worker:
        assert worker.submit(os.getpid).result() == worker.pid != os.getpid()
        with pytest.raises(ZeroDivisionError):
            worker.submit(divmod, 1, 0).result()
        pid = worker.pid
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_the_solver_runs_at_a_lower_priority():
    with closing(ProcessWorker()) as worker:
        assert worker.submit(os.nice, 0).result() == min(19, os.nice(0) + 10)
        assert os.getsid(worker.pid) == os.getsid(0), "priorities may count only within a session"
        assert os.getpgid(worker.pid) != os.getpgid(0), "Ctrl-C would reach it"


def test_a_refused_priority_is_logged_and_the_solver_still_works(monkeypatch, caplog):
    def refuse(*_):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "setpriority", refuse)
    with closing(ProcessWorker()) as worker:
        assert worker.submit(abs, -3).result() == 3
    assert "Allow setpriority" in caplog.text


def test_a_dead_solver_fails_its_job_and_is_replaced():
    with closing(ProcessWorker()) as worker:
        with pytest.raises(WorkerError, match="died"):
            worker.submit(signal.raise_signal, signal.SIGKILL).result()
        assert worker.submit(abs, -3).result() == 3


def test_a_hung_solver_fails_its_job():
    with closing(ProcessWorker(timeout_s=0.2)) as worker, pytest.raises(WorkerError, match="took"):
        worker.submit(signal.pause).result()
