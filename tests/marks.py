"""Marking some of a test's cases as `slow`, which `make test` leaves out."""

import pytest


def cases(values, *, slow=None, quick=None):
    """`values` for `parametrize`, of which those in `slow`, or not in `quick`, are slow.

    A dict's values are the cases, and its keys name them.
    """
    is_named = isinstance(values, dict)
    assert all(name in values for name in slow or quick), "No such case."

    def case(name):
        is_slow = name in slow if slow else name not in quick
        marks = [pytest.mark.slow] if is_slow else []
        if is_named:
            return pytest.param(values[name], id=name, marks=marks)
        return pytest.param(name, marks=marks)

    return [case(name) for name in values]
