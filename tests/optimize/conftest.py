import threading

import pytest

from jqn.optimize import _door


@pytest.fixture(autouse=True)
def _warn_again(monkeypatch):
    """A warning is an error, so a test of jqn's solvers fails if scipy runs in their place."""
    monkeypatch.setattr(_door, "_first_warning", threading.Lock())
