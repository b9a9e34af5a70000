"""Ctrl-C as a terminal sends it, to the whole process group. This runs in a session of its own."""

import itertools
import os
import signal
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import pytest

import jaxpso
from jaxpso import Status, from_python

GROUP = os.getpgid(0)
PRESS = f"kill -s INT -- -{GROUP}"


def interrupted(f, **workers):
    with pytest.warns(UserWarning, match="interrupted"):
        box = {"lower": -1, "upper": 1, "dim": 2, "max_evals": 600}
        result = jaxpso.run(jaxpso.pso(n_particles=12), from_python(f, **workers), 0, 1, **box)
    assert result.status == Status.INTERRUPTED
    return result


def by_subprocess(program, check=False):
    return subprocess.run(["sh", "-c", program], stdout=subprocess.PIPE, check=check).stdout


def by_system(program):
    with tempfile.NamedTemporaryFile() as output:
        os.system(f"({program}) > {output.name}")
        return output.read()


def simulator(execute, folder):
    """Its program prints 1 and 10. Ctrl-C comes between the two, in the fifth call."""

    def simulate(x):
        for number in itertools.count(1):
            if not os.system(f"mkdir {folder}/{number} 2> /dev/null"):
                break
        pause = f"{PRESS}; sleep 1;" if number == 5 else ""
        return sum(map(float, execute(f"echo 1; {pause} echo 10").split()))

    return simulate


def a_killed_simulator_gives_no_value():
    for execute, workers in [
        (by_subprocess, None),
        (by_subprocess, 2),
        (by_system, None),
        (lambda program: by_subprocess(program, check=True), None),
    ]:
        with tempfile.TemporaryDirectory() as folder:
            result = interrupted(simulator(execute, folder), workers=workers)
            assert result.fun == 11
            assert workers or (result.n_evals, len(os.listdir(folder))) == (4, 5)


def worker_processes_finish_their_calls():
    with tempfile.TemporaryDirectory() as folder:
        result = interrupted(simulator(by_subprocess, folder), workers=2, processes=True)
        assert result.fun == 11
        assert 5 <= result.n_evals == len(os.listdir(folder)) <= 12


def a_function_without_programs_keeps_its_call():
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) == 5:
            os.killpg(GROUP, signal.SIGINT)
            time.sleep(0.1)
        return -len(calls)

    assert interrupted(f).fun == -5


def threads_stop_although_the_signal_ends_no_wait():
    numbers = itertools.count()

    def f(x):
        if next(numbers) == 0:
            signal.pthread_kill(threading.get_ident(), signal.SIGINT)  # as on Windows
        time.sleep(0.3)
        return 0.0

    assert interrupted(f, workers=2).n_evals == next(numbers) <= 4


def a_second_press_ends_the_workers_programs():
    with tempfile.TemporaryDirectory() as folder:
        hangs = f"echo $$ > {folder}/pid; {PRESS}; sleep 0.3; {PRESS}; exec sleep 100"
        interrupted(lambda x: by_subprocess(hangs), workers=1, processes=True)
        status = Path("/proc", Path(folder, "pid").read_text().strip(), "stat")
        assert not status.exists() or status.read_text().split()[2] == "Z"


if __name__ == "__main__":
    assert os.getpid() == GROUP, "it would interrupt its caller"
    signal.signal(signal.SIGINT, signal.default_int_handler)
    a_function_without_programs_keeps_its_call()
    threads_stop_although_the_signal_ends_no_wait()
    a_killed_simulator_gives_no_value()
    worker_processes_finish_their_calls()
    a_second_press_ends_the_workers_programs()
