"""Loaded by every Python process of a job under test, to hold, fail or kill it at a chosen file operation.

It hears of operations through Python's audit events, so the code under test has no hooks. See `harness.Faults`.
"""

import itertools
import json
import os
import re
import signal
import sys
import time

FOLDER = os.environ.get("FABDASK_TEST_FAULTS")


def take_turn(name):
    """How many times any process has matched this rule before."""
    for turn in itertools.count():
        try:
            os.mkdir(f"{FOLDER}/{name}.turn.{turn}")
        except FileExistsError:
            continue
        return turn


def strike(rule):
    turn = take_turn(rule["name"]) - rule["after"]
    if not 0 <= turn < rule["times"]:
        return
    os.mkdir(f"{FOLDER}/{rule['name']}.struck.{turn}.{os.getpid()}")
    if rule["action"] == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    elif rule["action"] == "hold":
        while not os.path.exists(f"{FOLDER}/released"):
            time.sleep(0.01)
    else:
        raise OSError(rule["action"], os.strerror(rule["action"]))


def listen(rules):
    def hear(event, arguments):
        if event in ("open", "os.rename"):  # Files are written under another name, and then renamed.
            kind, path = ("open", arguments[0]) if event == "open" else ("write", arguments[1])
            for rule in rules:
                if rule["on"] == kind and re.search(rule["pattern"], str(path)):
                    strike(rule)

    sys.addaudithook(hear)


if FOLDER:
    with open(f"{FOLDER}/rules.json") as file:
        listen(json.load(file))
