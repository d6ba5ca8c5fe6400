"""Turns a check into tests that it passes, and that it fails once a guard is loosened."""

from unittest import mock

import pytest

# The names of the guards that have a test, from the package down.
TESTED = set()
FAILURES = (AssertionError, pytest.fail.Exception)


def fails_with(module, **loosened):
    """Each keyword is a constant of `module`, with a value that no longer keeps its promise."""
    names = {f"{module}.{name}": value for name, value in loosened.items()}
    TESTED.update(names)

    def as_test(check):
        @pytest.mark.parametrize("name", [None, *names])
        def test(name):
            if name is None:
                check()
            else:
                with mock.patch(f"torch_tracelogdet.{name}", names[name]), pytest.raises(FAILURES):
                    check()

        return test

    return as_test
