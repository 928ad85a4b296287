"""A model file with one wrong bit is refused by name, or holds the same model."""

import re

import pytest
from pandas.testing import assert_frame_equal

import osdl


def test_a_flipped_bit_in_an_arrays_header_is_called_damage(model, tmp_path):
    """The array is longer than the piece that zipfile reads ahead, so its checksum comes after its header is parsed."""
    model.save(file := tmp_path / "model.npz")
    whole = file.read_bytes()
    start = re.search(rb"(?s)ratings\.values\.npy.*?\x93NUMPY", whole).end()
    for index in range(start, whole.index(b"}", start) + 2):
        for bit in (0, 3, 6):
            file.write_bytes(whole[:index] + bytes([whole[index] ^ 1 << bit]) + whole[index + 1 :])
            with pytest.raises(osdl.OsdlError, match="is damaged"):
                osdl.load(file)


def test_a_flipped_bit_in_the_archives_own_records_is_called_damage_or_changes_nothing(model, tmp_path):
    model.save(file := tmp_path / "model.npz")
    whole, lists, refused = file.read_bytes(), model.recommend(1), 0
    for index in [*range(60), *range(len(whole) - 100, len(whole))]:
        file.write_bytes(whole[:index] + bytes([whole[index] ^ 1 << index % 8]) + whole[index + 1 :])
        try:
            assert_frame_equal(osdl.load(file).recommend(1), lists)
        except osdl.OsdlError as error:
            refused += "is damaged" in str(error)
    assert refused > 40
