"""What an editor, `help` and a type checker show of the public interface."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fabdask

ROOT = Path(__file__).parents[2]
FUNCTIONS = [
    pytest.param(member, id=f"{module.__name__}.{name}")
    for module in (fabdask, fabdask.plot)
    for name in module.__all__
    if inspect.isfunction(member := getattr(module, name))
]


def test_the_written_signatures_are_those_of_the_declared_options():
    done = subprocess.run([sys.executable, ROOT / "tools" / "write_signatures.py", "--check"], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_public_function_describes_its_parameters_and_its_result_with_an_example(function):
    text = inspect.getdoc(function)
    section = re.search(r"(?s)\nParameters\n-+\n(.*?)\n\nReturns\n-+\n", text)[1]
    described = {name.strip("* ") for line in re.findall(r"(?m)^\S[^:\n]*", section) for name in line.split(",")}
    assert described == set(inspect.signature(function).parameters)
    assert doctest.DocTestParser().get_examples(text)


def test_the_classes_that_users_meet_are_exported():
    study = fabdask.simulate(n_genes=12)
    assert isinstance(study, fabdask.Study)
    assert isinstance(fabdask.modules(fabdask.correlation_test(study.data), study.data), fabdask.Modules)
    assert inspect.signature(fabdask.calibrate, eval_str=True).return_annotation is fabdask.Calibration
    assert issubclass(fabdask.StorageError, OSError)
    assert issubclass(fabdask.ClusterError, RuntimeError)
