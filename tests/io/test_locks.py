"""One command at a time in a directory, and no lock that outlives its holder."""

import errno
import fcntl
import os
import subprocess
import threading
from contextlib import suppress

import pytest
from launch import command, python_line

import vi_heston
from vi_heston.io.storage import lock
from vi_heston.io.storage.identity import fingerprint
from vi_heston.io.storage.lock import InUse, Lock

SMALL = vi_heston.load("feller-violated", {"cells": [16, 8], "steps": 4})
PRICE = ("price", "feller-violated", "--set", "cells=[16,8]", "--set", "steps=4")
HOLDER = (
    "import pathlib, sys; from vi_heston.io.storage.lock import Lock\n"
    "with Lock(pathlib.Path(sys.argv[1]), 'results'): print(flush=True); input()"
)


def enter(directory):
    with Lock(directory, "results"):
        pass


def unsupported(*arguments):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.mark.parametrize("host", ["with flock", "without flock", "another"])
def test_a_live_holder_is_respected_and_a_killed_one_is_not(tmp_path, monkeypatch, host):
    if host != "with flock":
        monkeypatch.setattr(fcntl, "flock", unsupported)
    if host == "another":
        monkeypatch.setattr(lock, "_system", lambda: "0" * 8)
    line = python_line("-c", HOLDER, tmp_path)
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(InUse, match=f"process {holder.pid} on"):
            enter(tmp_path)
        holder.kill()
    (left,) = tmp_path.iterdir()
    monkeypatch.setattr(lock, "_HEARTBEAT_TIMEOUT", 0.1 if host == "another" else 1e9)
    enter(tmp_path)
    assert not left.exists()


def test_of_those_that_start_together_at_most_one_gets_in(tmp_path):
    start, tried, winners = threading.Barrier(4), threading.Barrier(4), []

    def claim():
        start.wait()
        with suppress(InUse), Lock(tmp_path / "out", "results"):
            winners.append(1)
            tried.wait()
            return
        tried.wait()

    threads = [threading.Thread(target=claim) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(winners) <= 1


def test_a_holder_that_was_taken_for_dead_does_not_write(tmp_path):
    with (first := Lock(tmp_path, "results")):
        next(tmp_path.iterdir()).unlink()
        with Lock(tmp_path, "results"), pytest.raises(InUse):
            first.confirm()


def test_a_second_call_is_refused_while_the_first_goes_on(tmp_path):
    result, refused = vi_heston.solve(SMALL), []

    def intrude(*stage):
        for second in calls:
            with pytest.raises(vi_heston.InputError, match="in use by another command"):
                second()
            refused.append(calls.pop())

    calls = [lambda: vi_heston.save(result, tmp_path, overwrite=True)]
    assert not vi_heston.sweep(SMALL, {"rho": [0]}, out=tmp_path, progress=intrude).failures
    calls = [lambda: vi_heston.solve(SMALL, checkpoints=vi_heston.Checkpoints(tmp_path / "c", resume=True))]
    vi_heston.solve(SMALL, checkpoints=vi_heston.Checkpoints(tmp_path / "c"), progress=intrude)
    assert len(refused) == 2


@pytest.mark.parametrize("is_default", [False, True])
def test_a_second_command_is_refused_before_it_solves(tmp_path, is_default):
    held = (
        (f"vi-heston-checkpoint-price-{fingerprint(SMALL)}", "checkpoint")
        if is_default
        else ("out", "results")
    )
    with Lock(tmp_path / held[0], held[1]):
        done = command(
            *PRICE,
            *(["--resume"] if is_default else ["--overwrite", "--out", "out"]),
            cwd=tmp_path,
            ranks=2 - is_default,
        )
    assert (done.returncode, done.stdout, done.stderr.count("is in use")) == (2, "", 1)
    assert os.listdir(tmp_path) == []


def test_a_second_command_that_asks_for_no_checkpoint_leaves_the_default_one_alone(tmp_path):
    directory = tmp_path / f"vi-heston-checkpoint-price-{fingerprint(SMALL)}"
    with Lock(directory, "checkpoint"):
        before = os.listdir(directory)
        done = command(*PRICE, "--checkpoint-every", 0, cwd=tmp_path)
        assert (done.returncode, "keeps no checkpoint" in done.stderr, os.listdir(directory)) == (
            0,
            True,
            before,
        )
