import pytest

import dlreg

ROWS = {
    "aarset_devices": 50,
    "aluminium_fatigue": 101,
    "greek_fires": 123,
    "lawless_components": 15,
    "montesinho_fires": 84,
    "red_mites": 150,
    "software_failures": 62,
}


def test_names():
    assert sorted(dlreg.datasets.names()) == list(ROWS)


@pytest.mark.parametrize("name", ROWS)
def test_each_load_is_a_fresh_frame_whose_columns_are_described(name):
    frame = dlreg.datasets.load(name)
    assert all(column in dlreg.datasets.describe(name) for column in frame)
    del frame[frame.columns[0]]
    assert dlreg.datasets.load(name).shape == (ROWS[name], frame.shape[1] + 1)


def test_an_unknown_name_lists_the_known():
    with pytest.raises(ValueError, match="greek_fires"):
        dlreg.datasets.load("fires")
