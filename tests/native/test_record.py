"""A record's table says where its arrays really are, whatever other records of its class were made before."""

import ctypes

import numpy as np
import pytest

from covctl_cli.native.record import CACHE_LINE, Indices, Matrix, Record, Vector, blank


class Mixed(Record):
    first: Matrix
    count: int
    second: Vector
    places: Indices


def table_of(record):
    return list((ctypes.c_int64 * 8).from_address(record.address))


@pytest.mark.parametrize("seed", range(20))
def test_the_table_holds_each_array_s_address_and_shape_and_no_two_overlap(seed):
    rng, records = np.random.default_rng(seed), []
    for count in range(6):
        shapes = {name: rng.integers(1, 3, ndim).tolist() for name, ndim in (("first", 2), ("second", 1))}
        fields = {name: blank(*shape) if rng.random() < 0.7 else np.zeros(shape) for name, shape in shapes.items()}
        fields |= {"count": count, "places": blank(2)}
        records.append(record := Mixed(**{name: fields[name] for name in rng.permutation(list(fields)).tolist()}))
        first, second, places = (each.ctypes.data for each in (record.first, record.second, record.places))
        assert table_of(record) == [first, *shapes["first"], count, second, *shapes["second"], places, 2]
        assert places % CACHE_LINE == 0
    arrays = [each for record in records for each in (record.first, record.second, record.places)]
    for number, each in enumerate(arrays):
        assert not each.any()
        each[:] = number + 1
    assert all((each == number + 1).all() for number, each in enumerate(arrays))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"third": 1}, "takes exactly the fields"),
        ({"first": blank(3)}, "Mixed.first must be of"),
        ({"places": np.zeros(2)}, "Mixed.places must be of"),
        ({"first": np.zeros((3, 2)).T}, "C-ordered"),
    ],
)
def test_a_field_that_compiled_code_would_misread_is_refused(change, complaint):
    with pytest.raises(TypeError, match=complaint):
        Mixed(**{"first": blank(2, 2), "count": 1, "second": blank(1), "places": blank(2)} | change)
