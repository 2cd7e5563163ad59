"""Every line of the two tables of moved modules and names leads somewhere."""

import pickle
from importlib import import_module
from pathlib import Path

import pytest

import bclightning
from bclightning._moved import MODULES, NAMES


def test_every_moved_module_imports_and_hides_no_file():
    root = Path(bclightning.__file__).parent
    for old in MODULES:
        import_module(f"bclightning.{old}")
        assert not (root / f"{old.replace('.', '/')}.py").exists()


def test_every_moved_name_unpickles_as_its_successor():
    for (module, name), moved in NAMES.items():
        home, _, new_name = moved.rpartition(".")
        reference = f"cbclightning.{module}\n{name}\n.".encode()
        assert pickle.loads(reference) is getattr(import_module(f"bclightning.{home}"), new_name)


@pytest.mark.parametrize("module", ["diagnostics", "synthesis.diagnostics"])
def test_a_name_that_never_existed_is_an_attribute_error(module):
    assert not hasattr(import_module(f"bclightning.{module}"), "nothing")
