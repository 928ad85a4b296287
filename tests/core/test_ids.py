import numpy as np

from osdl.core.extended_ids import with_new_ids
from osdl.core.ids import Ids


def test_only_a_whole_number_is_the_same_id_with_a_point_and_a_zero():
    ids = Ids(["7.0", "-8", "USB 3.0", "1.2.0", "v2"])
    assert ids.find(["7", "-8.0", "USB 3", "1.2", "v2.0"]).tolist() == [0, 1, -1, -1, -1]
    assert ids.lacking(["7", "USB 3"]) == ["USB 3"]


def test_ids_may_be_added_to_none():
    assert list(with_new_ids(Ids(), ["7", "8"]).column(np.array([1, 0]), "int64")) == [8, 7]
