"""A function that goes to a worker in many tasks."""

import pickle
import threading

import pytest

from setreach.numerics.parcel import Parcel


class Counter:
    pickled = 0

    def __init__(self, start):
        self.count = start

    def __call__(self, step):
        self.count += step
        return self.count

    def __reduce__(self):
        Counter.pickled += 1
        return Counter, (self.count,)


def sent(parcel):
    return pickle.loads(pickle.dumps(parcel))


def test_it_is_pickled_once_and_opened_once(monkeypatch):
    monkeypatch.setattr(Counter, "pickled", 0)
    parcel = Parcel(Counter(10))
    # A scheduler passes it on, so it may be sent twice.
    assert [sent(parcel)(1), sent(parcel)(1), sent(sent(parcel))(1)] == [11, 12, 13]
    assert Counter.pickled == 1 and parcel(5) == 15
    assert sent(Parcel(Counter(20)))(1) == 21


def test_what_cannot_be_pickled_is_left_to_the_executor():
    lock = threading.Lock()
    assert Parcel(lock.locked)() is False
    with pytest.raises(TypeError, match="pickle"):
        sent(Parcel(lock.locked))
    cloudpickle = pytest.importorskip("cloudpickle", reason="needs the test extra")
    assert pickle.loads(cloudpickle.dumps(Parcel(lambda x: 2 * x)))(4) == 8
