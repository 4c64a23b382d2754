"""Numbers such as 25.000, whose point may set off thousands. All values are made up."""

import numpy as np
import pytest

import dxtreme as dx


@pytest.fixture
def table(tmp_path):
    def written(text, name="flow.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


@pytest.mark.parametrize(
    "text",
    [
        "year;007\n2001;25.000\n2002;1.250\n",
        'year;007\n2001;"25.000"\n2002;"1.250"\n',
        "2001;25.000\n2002;1.250\n",
        "station;year;flow\n007;2001;25.000\n007;2002;1.250\n",
        "station;2001;2002\n007;25.000;1.250\n",
        # Neither dates, nor ids, nor degrees show how the values are written.
        "date;007\n03.2001;25.000\n04.2001;1.250\n",
        "station;year;flow\n7.1;2001;25.000\n7.1;2002;1.250\n",
        "station;lat;lon;year;flow\n007;47.5;7.5;2001;25.000\n007;47.5;7.5;2002;1.250\n",
    ],
)
def test_between_semicolons_the_mark_is_in_doubt_until_it_is_named(table, text):
    with pytest.warns(dx.DxtremeWarning, match=r"line \d.*'25\.000'.*thousands.*decimal="):
        dx.read_stations(table(text))
    np.testing.assert_array_equal(dx.read_stations(table(text), decimal=",")[:, 0], [25000, 1250])
    np.testing.assert_array_equal(dx.read_stations(table(text), decimal=".")[:, 0], [25, 1.25])


@pytest.mark.parametrize("cell", ["25.000", "-25.000", "\u221225.000"])
def test_indices_and_heights_are_asked_about_too(table, cell):
    with pytest.warns(dx.DxtremeWarning, match="thousands"):
        dx.read_index(table(f"year;index\n2001;{cell}\n2002;950\n"))
    sites = table(f"station;lat;lon;elevation\n007;47.125;7.250;{cell}\n", "sites.csv")
    with pytest.warns(dx.DxtremeWarning, match=r"column 'elevation'.*thousands"):
        dx.read_stations(table("year;007\n2001;25\n"), sites)


@pytest.mark.parametrize(
    "text",
    [
        "year\t007\n2001\t25.000\n2002\t1.250\n",
        "year|007\n2001|25.000\n2002|1.250\n",
        "year,007\n2001,25.000\n2002,950\n",
        "year 007\n2001 25.000\n2002 950\n",
    ],
)
def test_elsewhere_it_is_a_decimal_point_with_a_doubt(table, text):
    with pytest.warns(dx.DxtremeWarning, match="read as a decimal point") as heard:
        assert dx.read_stations(table(text))[0, 0] == 25
    assert [warning.message.doubt.code for warning in heard] == ["decimal_mark_guessed"]
    assert dx.read_stations(table(text), decimal=",")[0, 0] == 25000


@pytest.mark.parametrize(
    "text",
    [
        "year,007\n2001,25.000\n2002,1.250\n",
        "year,007\n2001,25\n2002,1.255\n",
        "year;007\n2001;25.000\n2002;0.250\n",
        "year;007\n2001;25.000\n2002;1250.000\n",
        "year;007\n2001;25.000\n2002;1'250.000\n",
        "year;007;012\n2001;25.000;3.5\n2002;1.250;4\n",
        "year\t007\n2001\t25.000\n2002\t1.25\n",
        "station;lat;lon;year;flow\n007;47.125;7.250;2001;25\n",
    ],
)
def test_what_can_mean_one_thing_is_read_in_silence(table, text):
    assert dx.read_stations(table(text))[0, 0] == 25
