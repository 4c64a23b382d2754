"""Tables of stations as people save them. All values are made up."""

import warnings

import numpy as np
import pandas as pd
import pytest

import dxtreme as dx
from dxtreme.doubts import carried_by

NAN = np.nan
SITES = "station,lat,lon\n007,47.5,7.5\n012,46.8,-99.9\n"
RAIN = [[8.1, NAN], [15.3, 29.7], [1.3, 2.7]]


@pytest.fixture
def read(tmp_path):
    """Read a text as records. Returns them and the codes of their doubts."""

    def call(text, sites=SITES, **options):
        (tmp_path / "v.csv").write_text(text)
        (tmp_path / "s.csv").write_text(sites or "")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", dx.DxtremeWarning)
            found = dx.read_stations(tmp_path / "v.csv", sites and tmp_path / "s.csv", **options)
        doubts = carried_by(found)
        assert [str(w.message) for w in caught] == list(map(str, doubts))
        return found, [doubt.code for doubt in doubts]

    return call


def with_gap(cell):
    return f"date,007,012\n2001-03-13,8.1,{cell}\n2001-03-14,15.3,29.7\n2001-03-15,1.3,2.7\n"


def years(found):
    return [int(str(time)[:4]) for time in found.time.values]


@pytest.mark.parametrize(
    "code",
    ["999.9", "9999", "9999.9", "99999", "32767", "-32768", "-99", "-999", "1e20", "9.96921e36"],
)
def test_a_code_far_outside_the_record_is_masked_and_announced(read, code):
    found, doubts = read(with_gap(code))
    np.testing.assert_array_equal(found, RAIN)
    assert doubts == ["missing_code_masked"]
    named, doubts = read(with_gap(code), missing=[float(code)])
    np.testing.assert_array_equal(named, RAIN)
    literal, more = read(with_gap(code), missing=[])
    assert literal[0, 1] == float(code) and doubts + more == []


@pytest.mark.parametrize(
    ("level", "spread", "value", "expected"),
    [
        (1005, 8, 999.9, []),  # air pressure
        (85, 6, 99, []),  # degrees Fahrenheit
        (6000, 2000, 9999, []),  # a river
        (3000, 500, 10000, []),
        (-90, 15, -99.9, []),  # a water level
        (150, 60, 999.9, ["suspected_missing_code"]),
    ],
)
def test_a_value_that_could_be_real_is_kept(read, level, spread, value, expected):
    values = np.random.default_rng(0).normal(level, spread, 60).round(1)
    values[7] = value
    found, doubts = read(pd.DataFrame({"year": range(1950, 2010), "007": values}).to_csv())
    np.testing.assert_array_equal(found[:, 0], values)
    assert doubts == expected


def test_words_are_gaps_only_if_they_are_named(read):
    with pytest.raises(dx.InputError, match=r"line 2, column '012'.*missing=\['M'\]"):
        read(with_gap("M"))
    np.testing.assert_array_equal(read(with_gap("M"), missing=["M"])[0], RAIN)
    assert read(with_gap("T"))[0][0, 1] == 0
    with pytest.raises(dx.InputError, match="missing lists codes"):
        read(with_gap(""), missing=[None])


@pytest.mark.parametrize(
    "cell", ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#WERT!", "Err:502", "####"]
)
def test_error_cells_are_missing_with_a_doubt(read, cell):
    found, doubts = read(with_gap(cell))
    np.testing.assert_array_equal(found, RAIN)
    assert doubts == ["error_cells"] and read(with_gap(cell), missing=[cell])[1] == []


@pytest.mark.parametrize(
    "text",
    [
        'year,007,012\n2001,"1,220.0",3.5\n2002,"12,500","1,000,000"\n',
        "year;007;012\n2001;1.220,0;3,5\n2002;12.500;1.000.000\n",
        "year;007;012\n2001;1 220,0;3,5\n2002;12\u00a0500;1\u202f000\u202f000\n",
        "year;007;012\n2001;1'220.0;3.5\n2002;12'500;1'000'000\n",
        "year\t007\t012\n2001\t1,220\t3.5\n2002\t12,500\t1000000\n",
    ],
)
def test_thousands_that_can_mean_one_thing(read, text):
    np.testing.assert_array_equal(read(text)[0], [[1220, 3.5], [12500, 1e6]])


@pytest.mark.parametrize(
    "text",
    [
        'year,007\n2001,"1,220"\n2002,950\n',
        "year;007\n2001;1.220\n2002;9,5\n",
        "year;007\n2001;1.220,0\n2002;1,220.0\n",
    ],
)
def test_thousands_that_could_be_decimals_are_refused(read, text):
    with pytest.raises(dx.InputError, match="decimal="):
        read(text)


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("year,007,012\n,mm,mm", "mm"),
        ("year,007,012\n-,[m3/s],[m3/s]", "m3/s"),
        ("year,007,012\nyyyy,°C,°C", "°C"),
        ("year,007 (mm),012 (mm)", "mm"),
        (",Rain,Rain\nyear,007,012", None),
        (",Rain,\nyear,007,012", None),
        ("year,Rain,Rain\n,007,012", None),
        ("year,007,012\n,Basel,Bern", None),
        ("station,007,012\nyear,rain,rain", None),
        ("station,007,012\nyear,,", None),
        ("name,Basel,Bern\nstation,007,012\nyear,mm,mm", "mm"),
        ("Maxima, by year\nSource: the water board\n\nyear,007,012\n,mm,mm", "mm"),
        ("# year,007,012", None),
    ],
)
@pytest.mark.parametrize("sites", [SITES, None])
def test_headers_of_several_rows(read, header, units, sites):
    found, doubts = read(f"{header}\n2001,8.1,1\n2002,15.3,29.7\n", sites)
    np.testing.assert_array_equal(found, [[8.1, 1], [15.3, 29.7]])
    assert found.station.values.tolist() == ["007", "012"] and years(found) == [2001, 2002]
    assert found.attrs.get("units") == units and doubts == []


def test_a_long_table_and_a_table_of_stations_with_rows_of_units(read):
    sites = SITES.replace("lon\n", "lon\n,degrees_north,degrees_east\n")
    found, _ = read("station,year,rain\n,,mm\n007,2001,8.1\n012,2001,1\n", sites)
    assert found.values.tolist() == [[8.1, 1]] and found.units == "mm"
    assert found.lon.values.tolist() == [7.5, -99.9]


def test_two_kinds_of_value_under_each_station(read):
    text = ",007,,012,\nyear,rain,tmax,rain,tmax\n2001,1,2,3,4\n2002,5,6,7,8\n"
    assert read(text, column="tmax")[0].values.tolist() == [[2, 4], [6, 8]]
    with pytest.raises(dx.InputError, match=r"column=.*'rain', 'tmax'"):
        read(text)


def test_stations_in_different_units_raise_a_doubt(read):
    assert read("year,007,012\n,mm,in\n2001,8.1,1\n")[1] == ["mixed_units"]


@pytest.mark.parametrize(
    "text",
    [
        "year,007,012\n2001-02,8.1,1\n2002-03,15.3,29.7\n",
        "winter,007,012\n2001/2002,8.1,1\n2002/2003,15.3,29.7\n",
        "year,007,012\n2001.0,8.1,1\n2002.0,15.3,29.7\n",
        ",year,007,012\n0,2001,8.1,1\n1,2002,15.3,29.7\n",
        '"","year","007","012"\n"1",2001,8.1,1\n"2",2002,15.3,29.7\n',
        ",007,012\n2001,8.1,1\n2002,15.3,29.7\n",
        "year,007,012\n2001,8.1,1\nyear,007,012\n2002,15.3,29.7\nSource: the water board\n",
        "gauge,year,rain\n007,2001,8.1\n007,2002,15.3\n012,2001,1\n012,2002,29.7\n",
    ],
)
def test_years_and_winters(read, text):
    found, _ = read(text)
    np.testing.assert_array_equal(found, [[8.1, 1], [15.3, 29.7]])
    assert found.time.values.tolist() == [2001, 2002]


def test_months_are_not_taken_for_winters(read):
    found, _ = read("date,007\n2001-01,1\n2001-02,2\n2001-03,3\n")
    assert found.time.dt.month.values.tolist() == [1, 2, 3]


def test_stations_read_at_different_hours_share_their_days(read):
    days = pd.date_range("2001-12-30", periods=4)
    rows = [
        f"{name},{day:%F} {hour},{k + first}"
        for name, hour, first in (("007", "06:00", 0), ("012", "18:00", 10))
        for k, day in enumerate(days)
    ]
    found, _ = read("\n".join(["station,date,rain", *rows]))
    assert found.values.tolist() == [[0, 10], [1, 11], [2, 12], [3, 13]]
    assert list(found.indexes["time"]) == list(days)


def test_hourly_records_keep_their_clock(read):
    rows = [f"007,2001-01-01 {hour:02d}:00,{hour}" for hour in range(24)]
    found, _ = read("\n".join(["station,date,rain", *rows]))
    assert found.time.dt.hour.values.tolist() == list(range(24))


ECAD = """EUROPEAN CLIMATE ASSESSMENT & DATASET (ECA&D), file created on 01-02-2020
THESE DATA ARE MADE UP, IN THE LAYOUT OF THE REAL FILES

FILE FORMAT (MISSING VALUE CODE IS -9999):

01-06 SOUID: Source identifier
08-15 DATE : Date YYYYMMDD
17-21 RR   : precipitation amount in 0.1 mm
23-27 Q_RR : Quality code for RR (0='valid'; 1='suspect'; 9='missing')

This is the blended series of station NOWHERE, NETHERLANDS (STAID: 162).
Blended and updated with sources: 100522 906260

"""
ECAD_ROWS = ["100522,20010101,   12,    0", "100522,20010102,-9999,    9"]
ECAD_ROWS += ["906260,20010103,  540,    1"]
ECAD_SITES = """EUROPEAN CLIMATE ASSESSMENT & DATASET (ECA&D), file created on 01-02-2020

STAID,STANAME                                 ,CN,      LAT,       LON,HGHT

  162,NOWHERE                                 ,NL,+52:06:00,-000:30:00,   2
"""


@pytest.mark.parametrize(("name", "cell"), [("STAID,", "   162,"), ("", "")])
def test_ecad(read, name, cell):
    text = f"{ECAD}{name} SOUID,    DATE,   RR, Q_RR\n" + "\n".join(cell + r for r in ECAD_ROWS)
    found, doubts = read(text, ECAD_SITES)
    np.testing.assert_array_equal(found[:, 0], [12, NAN, 540])
    assert (found.units, doubts) == ("0.1 mm", ["suspect_values"])
    assert (found.station, found.lat, found.lon, found.elevation) == ("162", 52.1, -0.5, 2)
    strict, doubts = read(text, ECAD_SITES, missing=["suspect"])
    assert strict.count() == 1 and doubts == []


def test_usgs_daily_values(read):
    def site(number, series, values):
        head = f"# Data for site {number}\nagency_cd\tsite_no\tdatetime\t{series}_00060_00003"
        rows = [f"USGS\t{number}\t2001-01-0{k}\t{v}\tA" for k, v in enumerate(values, 1)]
        return "\n".join([f"{head}\t{series}_00060_00003_cd", "5s\t15s\t20d\t14n\t10s", *rows, ""])

    sites = "#\nagency_cd\tsite_no\tstation_nm\tdec_lat_va\tdec_long_va\n5s\t15s\t50s\t16s\t16s\n"
    sites += "USGS\t01000100\tA RIVER, MD\t38.9\t-77.1\nUSGS\t01000200\tB CREEK, MD\t39\t-77\n"
    found, doubts = read(site("01000100", 68, [310, "Ice"]) + site("01000200", 71, [5, 6]), sites)
    np.testing.assert_array_equal(found, [[310, 5], [NAN, 6]])
    assert found.station.values.tolist() == ["01000100", "01000200"] and found.lon[0] == -77.1
    assert (found.units, doubts) == ("ft3/s", ["values_withheld"])


def test_usgs_peaks_stand_in_their_water_years(read):
    text = "#\nagency_cd\tsite_no\tpeak_dt\tpeak_tm\tpeak_va\tpeak_cd\tgage_ht\n"
    text += "5s\t15s\t10d\t6s\t8s\t33s\t8s\nUSGS\t01\t1889-06-00\t\t4800\t7\t\n"
    text += "USGS\t01\t2001-03-02\t\t1200\t\t7.1\nUSGS\t01\t2001-11-20\t04:30\t900\n"
    found, doubts = read(text, None)
    assert found[:, 0].values.tolist() == [4800, 1200, 900] and years(found) == [1888, 2000, 2001]
    assert doubts == ["historic_peaks"] and read(text, None, missing="historic")[0].count() == 2


NOAA = """"STATION","NAME","LATITUDE","LONGITUDE","ELEVATION","DATE","PRCP","PRCP_ATTRIBUTES","TMAX"
"007","A, CA US","47.5","7.5","316","2001-03-13","8.1",",,0,","20"
"007","A, CA US","47.5","7.5","316","2001-03-14","1.1",",,0,","21"
"012","B, CA US","46.5","7.1","16","2001-03-13","3.1","T,,0,0700","22"
"012","B, CA US","46.5","7.1","16","2001-03-14","800.0",",X,0,","23"
"""


@pytest.mark.parametrize("sites", [None, NOAA])
def test_noaa_climate_data_online(read, sites):
    found, doubts = read(NOAA, sites, column="PRCP")
    np.testing.assert_array_equal(found, [[8.1, 3.1], [1.1, NAN]])
    assert found.latitude.values.tolist() == [47.5, 46.5] and doubts == ["failed_quality_check"]
    assert read(NOAA, sites, column="PRCP", missing=[])[0][1, 1] == 800
    with pytest.raises(dx.InputError, match=r"column=.*: 'PRCP', 'TMAX'\.$"):
        read(NOAA, sites)


def test_noaa_rows_of_several_elements(read):
    text = "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n"
    text += "007,20010101,TMAX,200,,,0,\n007,20010101,PRCP,81,,,0,0700\n007,20010102,PRCP,0,T,,0,\n"
    assert read(text, column="prcp")[0].values.tolist() == [[81], [0]]


def test_bureau_of_meteorology(read):
    text = (
        "Product code,Bureau of Meteorology station number,Year,Month,Day,"
        "Rainfall amount (millimetres),Period over which rainfall was measured (days),Quality\n"
        "IDCJAC0009,007,2001,01,01,8.1,1,Y\nIDCJAC0009,007,2001,01,02,,,\n"
        "IDCJAC0009,007,2001,01,03,40.2,2,Y\nIDCJAC0009,007,2001,01,04,0,,N\n"
    )
    found, doubts = read(text)
    np.testing.assert_array_equal(found[:, 0], [8.1, NAN, NAN, 0])
    assert (found.units, doubts) == ("millimetres", ["accumulated_values"])
    assert read(text, column="rainfall", missing=[])[0][2, 0] == 40.2


def test_a_row_for_each_year_with_its_months_across(read):
    months = ",".join(pd.date_range("2001", periods=12, freq="MS").strftime("%b"))
    values = ",".join(map(str, range(12)))
    found, _ = read(f"Station Number,Year,{months},Annual\n007,2001,{values},66\n")
    assert found[:, 0].values.tolist() == list(range(12)) and found.time.dt.month[-1] == 12


def test_ids_that_cannot_be_found_are_asked_for(read):
    with pytest.raises(dx.InputError, match="No column of station ids"):
        read("year,rain\n2001,1\n")
