"""Records are built by keyword, and refuse fields that they do not have."""

import pickle

import pytest

from singular_kalman._backend import Record


class Pair(Record):
    mean: float
    factor: float = 1.0


@pytest.mark.parametrize("build", [Pair, Pair._make, Pair(mean=0.0)._replace])
def test_an_unknown_field_is_refused(build):
    with pytest.raises(TypeError, match="facter"):
        build(mean=0.0, facter=2.0)


@pytest.mark.parametrize("build", [Pair, Pair._make])
def test_a_missing_field_is_refused_unless_it_has_a_default(build):
    assert build(mean=0.0).factor == 1.0
    with pytest.raises(TypeError, match="mean"):
        build(factor=2.0)


def test_too_many_fields_are_refused():
    with pytest.raises(TypeError, match="positional"):
        Pair(0.0, 1.0, 2.0)


def test_a_record_is_immutable_and_survives_pickling():
    pair = pickle.loads(pickle.dumps(Pair(mean=3.0)))
    with pytest.raises(AttributeError, match="immutable"):
        pair.mean = 1.0
    assert pair.mean == 3.0
