"""Files in the layouts of agencies, without a header, and cut short. All values are made up."""

import gzip
import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import dxtreme as dx
from dxtreme.doubts import carried_by

NAN = np.nan


@pytest.fixture
def saved(tmp_path):
    def save(contents, name="gauge.txt"):
        path = tmp_path / name
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return path

    return save


@pytest.fixture
def read(saved):
    """Read text or bytes as records. Returns them and the findings of their doubts, by code."""

    def call(contents, *sites, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dx.DxtremeWarning)
            found = dx.read_stations(saved(contents), *sites, **options)
        return found, {doubt.code: doubt.finding for doubt in carried_by(found)}

    return call


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


def stamps(found, form="%F"):
    return found.indexes["time"].strftime(form).tolist()


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return packed.getvalue()


KNMI = lines(
    "# SOURCE: MADE UP, IN THE LAYOUT OF THE KNMI",
    "# STN         LON(east)   LAT(north)  ALT(m)      NAME",
    "# 260         5.180       52.100      1.90        De Plaats   ",
    "# 344:        4.447       51.962      -4.30       Elders",
    "# RH        : Etmaalsom (in 0.1 mm) (-1 voor <0.05 mm) / Daily amount, in 0.1 mm",
    "# STN,YYYYMMDD,   TX,   RH",
    "",
    "  260,20010101,   -1,   -1",
    "  260,20010102,   35,     ",
    "  260,20010103,   41,  112",
    "  344,20010101,     ,    7",
    "  344,20010102,   28,    0",
    "  344,20010103,   30,  254",
)


def test_knmi_days_of_several_stations(read):
    rain, doubts = read(KNMI, column="RH")
    np.testing.assert_array_equal(rain, [[0, 7], [NAN, 0], [112, 254]])
    assert (rain.units, doubts) == ("0.1 mm", {})
    assert rain.lat.values.tolist() == [52.1, 51.962]
    assert rain.elevation.values.tolist() == [1.9, -4.3]
    heat, _ = read(KNMI, column="TX")
    assert (heat[0, 0], heat.units) == (-1, "0.1 degC")
    assert np.isnan(read(KNMI, column="RH", missing=[-1])[0][0, 0])


def knmi_hours(starts, values):
    rows = [f"  260,{t:%Y%m%d},{t.hour + 1:5d},{v:5d}" for t, v in zip(starts, values, strict=True)]
    return lines("RH = rain, in 0.1 mm", "", "# STN,YYYYMMDD,   HH,   RH", "", *rows)


def dwd_hours(starts, values):
    ends = starts + pd.Timedelta("1h")
    rows = [f"  1441;{t:%Y%m%d%H};  3;{v:6.1f};eor" for t, v in zip(ends, values, strict=True)]
    return lines("STATIONS_ID;MESS_DATUM;QN_8;  R1;eor", *rows)


def noaa_hours(starts, values):
    ends = starts + pd.Timedelta("1h")
    rows = [f"COOP:01,{t:%Y%m%d %H:%M},{v}, , " for t, v in zip(ends, values, strict=True)]
    return lines("STATION,DATE,HPCP,Measurement Flag,Quality Flag", *rows)


@pytest.mark.parametrize("written", [knmi_hours, dwd_hours, noaa_hours])
def test_the_last_hour_of_a_year_counts_in_that_year(read, written):
    starts = pd.date_range("2000-12-31", periods=48, freq="h")
    values = np.ones(48, int)
    values[23] = 30
    values[24] = 20
    found, doubts = read(written(starts, values))
    assert stamps(found, "%F %H")[23] == "2001-01-01 00" and doubts == {}
    np.testing.assert_array_equal(found.step_start, starts)
    maxima = dx.block_maxima(found, min_coverage=0)
    assert maxima.values.ravel().tolist() == [30, 20]


DWD = lines(
    "STATIONS_ID;MESS_DATUM;  QN;RWS_DAU_10;RWS_10;RWS_IND_10;eor",
    "       1441;200106011200;    3;  10;   0.13;   1;eor",
    "       1441;200106011210;    3;-999;   -999;-999;eor",
    "       1441;200106011220;    3;  10;   4.20;   1;eor",
)


@pytest.mark.parametrize(
    "contents",
    [
        DWD,
        DWD + "\x1a",
        gzip.compress(DWD.encode(), mtime=0),
        zipped({"Metadaten_Geographie_01441.txt": "a;b\n", "produkt_zehn_min_rr.txt": DWD}),
    ],
    ids=["text", "old", "gzip", "zip"],
)
def test_dwd_ten_minutes(read, contents):
    found, doubts = read(contents, column="RWS_10")
    np.testing.assert_array_equal(found[:, 0], [0.13, NAN, 4.2])
    assert stamps(found, "%H:%M") == ["12:00", "12:10", "12:20"]
    assert found.step_start[0] == np.datetime64("2001-06-01T11:50")
    assert (found.units, found.station, doubts) == ("mm", "1441", {})


def test_packed_files_that_hold_no_single_table(read):
    with pytest.raises(dx.InputError, match="holds 2 text files"):
        read(zipped({"a.csv": DWD, "b.csv": DWD}))
    with pytest.raises(dx.InputError, match="not plain text"):
        read(zipped({"xl/workbook.xml": "<a/>"}))


GHCN_DAYS = [
    ("PRCP", 1, 25, "  7"),
    ("TMAX", 1, -11, "  7"),
    ("PRCP", 2, 0, "T 7"),
    ("PRCP", 3, 9000, " X7"),
    ("MDPR", 6, 810, "  7"),
    ("DAPR", 6, 3, "  7"),
    ("PRCP", 29, 130, "  7"),
]
GHCN_CSV = lines(
    *(
        f"USC00000001,200002{day:02d},{element},{value},{','.join(flags).replace(' ', '')},"
        for element, day, value, flags in GHCN_DAYS
    )
)


def dly_line(element):
    fields = ["-9999   "] * 31
    for name, day, value, flags in GHCN_DAYS:
        if name == element:
            fields[day - 1] = f"{value:5d}{flags}"
    return f"USC00000001200002{element}{''.join(fields)}"


GHCN_DLY = lines(*map(dly_line, ["TMAX", "MDPR", "DAPR", "PRCP"]))


@pytest.mark.parametrize(
    "text", [GHCN_CSV, GHCN_DLY, GHCN_DLY.rstrip()], ids=["by station", "dly", "stripped"]
)
def test_ghcn_daily(read, saved, text):
    sites = saved(lines("USC00000001  47.5000 -122.2500   12.2 WA A PLACE"), "ghcnd-stations.txt")
    rain, doubts = read(text, sites, column="PRCP")
    known = rain.dropna("time")
    assert stamps(known) == ["2000-02-01", "2000-02-02", "2000-02-29"]
    assert known.values.ravel().tolist() == [25, 0, 130]
    assert (rain.units, rain.lon, rain["name"]) == ("0.1 mm", -122.25, "A PLACE")
    assert "up to 810" in doubts.pop("accumulated_values")
    assert list(doubts) == ["failed_quality_check"]
    assert read(text, column="PRCP", missing=[])[0].max() == 9000
    heat, doubts = read(text, column="tmax")
    assert (heat.max(), heat.units, doubts) == (-11, "0.1 degC", {})
    with pytest.raises(dx.InputError, match="several kinds"):
        read(text)


def test_an_element_that_is_absent_is_not_replaced_by_another(read):
    text = lines(dly_line("TMAX"))
    assert read(text)[0].units == "0.1 degC"
    with pytest.raises(dx.InputError, match="has no 'PRCP'"):
        read(text, column="PRCP")
    with pytest.raises(dx.InputError, match="named 'RH'"):
        read(lines("# STN,YYYYMMDD,   TX", "  260,20010101,   35"), column="RH")


def test_knmi_hours_as_pandas_saves_them(read):
    text = lines(",RH,HH,YYYYMMDD,STN", "0,-1.0,23,20010101.0,260", "1,4.0,24,20010101.0,260")
    found, _ = read(text, column="RH")
    assert found.values.ravel().tolist() == [0, 4]
    assert stamps(found, "%d %H") == ["01 23", "02 00"]


NRFA_FLOW = lines(
    "file,timestamp,2020-01-01T10:00:00",
    "station,id,10001",
    'station,descriptionSummary,"Made up, with a weir."',
    "dataType,id,gdf",
    "dataType,units,m3/s",
    "data,first,2000-01-01",
    "data,last,2000-01-04",
    "2000-01-01,5.748",
    "2000-01-02,,M",
    "2000-01-03,14.400,E",
    "2000-01-04,4.078",
)
NRFA_MAXIMA = lines(
    *("[STATION NUMBER]", "10001", "[END]"),
    *("[AM Details]", "Year Type,Water Year,Oct", "[End]"),
    *("[AM Rejected]", "1970,1971", "[END]"),
    "[AM Values]",
    "12 Jan 1969,   34.995,    1.040",
    "23 Nov 1969,   29.050,     .970",
    "01 Dec 1970,   40.641,    1.100",
    "03 Feb 1972,   28.256",
    "01 Oct 1973,   51.500,-9999.000",
    "05 Mar 1974,   22.125,     .800",
    "[END]",
)


def test_nrfa_daily_flow(read):
    found, doubts = read(NRFA_FLOW)
    np.testing.assert_array_equal(found[:, 0], [5.748, NAN, 14.4, 4.078])
    assert (found.station, found.units, doubts) == ("10001", "m3/s", {})


def test_nrfa_maxima_stand_in_their_water_years(read):
    found, doubts = read(NRFA_MAXIMA)
    assert stamps(found) == [f"{year}-10-01" for year in range(1968, 1974)]
    np.testing.assert_array_equal(found[:, 0], [34.995, 29.05, NAN, NAN, 51.5, 22.125])
    assert found.units == "m3/s" and "water years 1970, 1971" in doubts["rejected_years"]
    assert read(NRFA_MAXIMA, missing=[])[0].count() == 6
    assert read(NRFA_MAXIMA, column="stage")[0][1, 0] == 0.97


def test_a_water_year_of_the_nrfa_begins_at_nine(read):
    rows = ["2000-10-01 08:45:00Z,1.5,1", "2001-10-01 09:00:00Z,2.5,1"]
    found, _ = read(lines("[AM Values]", *rows, "[END]"))
    assert stamps(found) == ["1999-10-01", "2001-10-01"]


MIDAS = lines(
    "Conventions,G,BADC-CSV,1",
    "location,G,57.006,-3.398",
    "long_name,prcp_amt,Precipitation amount,mm",
    "data",
    "ob_end_time,id,id_type,ob_hour_count,version_num,src_id,prcp_amt,prcp_amt_q",
    "2001-01-01 08:00:00,77,RAIN,1,1,147,1.2,6",
    "2001-01-01 09:00:00,77,RAIN,12,1,147,30.0,6",
    "2001-01-01 09:00:00,77,RAIN,1,0,147,88.0,6",
    "2001-01-01 09:00:00,77,RAIN,1,1,147,2.4,6",
    "2001-01-01 21:00:00,77,RAIN,12,1,147,19.0,6",
    "end data",
)


def test_midas_hours_beside_their_totals(read):
    found, doubts = read(MIDAS)
    np.testing.assert_array_equal(found[:, 0], [1.2, 2.4, NAN])
    assert (found.units, found.lat) == ("mm", 57.006)
    assert "1 values, of up to 19," in doubts["accumulated_values"]


def days_of(header, row, marks):
    """Four days with the values 2, 0, 190 and 5."""
    cells = zip(range(1, 5), [2, 0, 190, 5], marks, strict=True)
    return lines(header, *(row.format(day, value, mark) for day, value, mark in cells))


CANADA = (
    "Climate ID,Date/Time,Year,Month,Day,Total Precip (mm),Total Precip Flag",
    "6100001,2001-01-0{0},2001,01,0{0},{1},{2}",
)
CANADA_FROM_R = ("Date,Total.Precip..mm.,Total.Precip.Flag", "2001-01-0{0},{1},{2}")
MIDAS_DAYS = ("ob_date,id,ob_day_cnt,src_id,prcp_amt", "2001-01-0{0} 00:00:00,77,{2},147,{1}")
NOAA_HOURS = ("STATION,DATE,HPCP,Measurement Flag,Quality Flag", "A1,20010101 0{0}:00,{1},{2}")
NOAA_LISTED = ("STATION,DATE,HPCP,HPCP_ATTRIBUTES", 'A1,2001-01-01T0{0}:00:00,{1},"{2}"')
NOAA_QUARTERS = (
    "STATION,DATE,QGAG,Measurement Flag,Units,QPCP,Measurement Flag,Units",
    "A1,20010101 0{0}:15,7,A,HT,{1},{2},HT",
)


@pytest.mark.parametrize(
    ("layout", "column", "marks", "expected"),
    [
        (CANADA, "Total Precip", ["", "C", "A", "E"], [2, NAN, NAN, 5]),
        (CANADA, "Total Precip (mm)", ["T", "L", "F", ""], [2, NAN, NAN, 5]),
        (CANADA_FROM_R, None, ["", "C", "A", ""], [2, NAN, NAN, 5]),
        (MIDAS_DAYS, None, [1, 2, 31, 1], [2, 0, NAN, 5]),
        (NOAA_HOURS, None, [",", "a,", "A,", "g,"], [2, NAN, NAN, 5]),
        (NOAA_HOURS, None, [",", ",", ",A", ","], [2, 0, NAN, 5]),
        (NOAA_LISTED, None, [",", "a,", "A,", ","], [2, NAN, NAN, 5]),
        (NOAA_QUARTERS, "QPCP", ["", "", "A", ""], [2, 0, NAN, 5]),
    ],
)
def test_totals_of_several_steps_are_missing(read, layout, column, marks, expected):
    text = days_of(*layout, marks)
    found, doubts = read(text, column=column)
    np.testing.assert_array_equal(found[:, 0], expected)
    assert list(doubts) == ["accumulated_values"]
    kept, doubts = read(text, column=column, missing=[])
    assert kept.values.ravel().tolist() == [2, 0, 190, 5] and doubts == {}


@pytest.mark.parametrize(
    ("layout", "column", "marks"),
    [
        (("station,date,rain,rain_flag", "A1,2001-01-0{0},{1},{2}"), "rain", "AAAA"),
        (
            ("ob_end_time,id,ob_hour_count,max_air_temp", "2001-01-0{0},7,{2},{1}"),
            None,
            [12, 24] * 2,
        ),
        (("ob_end_time,id,ob_hour_count,prcp_amt", "2001-01-0{0},7,{2},{1}"), None, [12] * 4),
    ],
)
def test_other_flags_and_counts_mark_no_total(read, layout, column, marks):
    found, doubts = read(days_of(*layout, marks), column=column)
    assert found.values.ravel().tolist() == [2, 0, 190, 5] and doubts == {}


def test_codes_and_checks_in_noaa_hours(read):
    cells = ["25399.75,[,", "999.99,],", "80.0,,R", "60.0,,Q", "1.0,,"]
    rows = [f"A1,20010101 0{hour}:00,{cell}" for hour, cell in enumerate(cells)]
    found, doubts = read(lines(NOAA_HOURS[0], *rows))
    np.testing.assert_array_equal(found[:, 0], [NAN, NAN, NAN, 60, 1])
    assert list(doubts) == ["failed_quality_check", "suspect_values"]


def usgs_peaks(codes):
    """A peak in November of each year from 1950, which is in the next water year."""
    rows = [f"USGS\t01\t{1950 + k}-11-04\t{500 + k}\t{c}\t7.5" for k, c in enumerate(codes)]
    header = "agency_cd\tsite_no\tpeak_dt\tpeak_va\tpeak_cd\tgage_ht"
    return lines(header, "5s\t15s\t10d\t8s\t33s\t8s", *rows)


def test_usgs_codes_say_how_many_years_and_which(read):
    text = usgs_peaks(["4,Bd", "", "2,8", "2,6", "6,C", "6", "Bm", "O"])
    found, doubts = read(text)
    assert found.values.ravel().tolist() == list(range(500, 508))
    assert "marks 2 of 8 peaks" in doubts["peaks_are_bounds"]
    assert "less than the value (code 4): water year 1951." in doubts["peaks_are_bounds"]
    assert "greater than the value (code 8): water year 1953." in doubts["peaks_are_bounds"]
    assert "marks 3 of 8 peaks" in doubts["river_altered"]
    assert "(code 6): water years 1954 to 1956." in doubts["river_altered"]
    assert "(code C): water year 1955." in doubts["river_altered"]
    assert "(code O): water year 1958." in doubts["historic_peaks"]

    natural, doubts = read(text, missing=["altered", "historic"])
    assert natural.dropna("time").values.ravel().tolist() == [500, 501, 502, 506]
    assert list(doubts) == ["peaks_are_bounds"]
    assert read(text, missing=[])[1] == {}
    assert "peaks_are_bounds" not in read(text, column="gage_ht")[1]


def test_usgs_codes_of_plain_readings_raise_no_doubt(read):
    assert read(usgs_peaks(["2", "9", "Bd", "2,Bm", "R", "F", "D,E"]))[1] == {}


@pytest.mark.parametrize(
    ("row", "first"),
    [
        ("{year}.000000,{value}", "1950"),
        ("{year}.000000;{value};A", "1950"),
        ("{middle:.3f},{value}", "1950-01"),
        ("1950-{month:02d}-01,{value},A", "1950-01"),
        ("{name} 1950,{value}", "1950-01"),
        ("1950,{month},{value},E", "1950-01"),
        ("A1,{year},{value}", "1950"),
        ("{year} {value}", "1950"),
        ("{year:.18e} {value:.18e}", "1950"),
        ("{middle:.18e},{value:.18e}", "1950-01"),
        ("{year}/5{month},{value},A", "1950"),
        ("{year},{value},station", "1950"),
    ],
)
def test_a_table_without_a_header_keeps_its_first_row(read, saved, row, first):
    values = [90.5, 12.5, 33.5, 7.5]
    rows = [
        row.format(year=1950 + k, middle=1950 + (k + 0.5) / 12, month=k + 1, name=name, value=value)
        for k, (name, value) in enumerate(zip(["Jan", "Feb", "Mar", "Apr"], values, strict=True))
    ]
    found, doubts = read("\n".join(rows))
    assert found.values.ravel().tolist() == values and doubts == {}
    assert str(found.time.values[0]).startswith(first)
    assert found.station.item() == ("A1" if "A1" in row else "gauge")
    if "A1" not in row:
        index = dx.read_index(saved("\n".join(rows)))
        assert index.tolist() == values and index.name == "gauge"


def test_stations_in_rows_without_a_header(read):
    text = lines("007,2001-03-13,T", "007,2001-03-14,2.5", "012,2001-03-13,4")
    found, _ = read(text)
    np.testing.assert_array_equal(found, [[0, 4], [2.5, NAN]])
    assert found.station.values.tolist() == ["007", "012"]


def test_columns_that_could_mean_several_things_need_a_header(read):
    with pytest.raises(dx.InputError, match="has no header"):
        read(lines("1950.000,3,12.5", "1951.000,4,13.5"))


@pytest.mark.parametrize(
    "text",
    [
        lines("Jahr,1013,1014", "2001,1013.5,1014", "2002,1013.2,1014"),
        lines("from,2001-01-01,", "to,2002-01-01,", "made,2020-01-01,", "year,1013,1014")
        + lines("2001,1013.5,1014", "2002,1013.2,1014"),
    ],
)
def test_a_header_is_not_taken_for_values(read, text):
    found, _ = read(text)
    assert found.station.values.tolist() == ["1013", "1014"] and found.shape == (2, 2)


PLAIN = lines("date,A,B", *(f"2001-01-{day},1.25,{day}.75" for day in range(10, 16)))
DATE_LAST = lines("rain,date", *(f"1.5,2001-01-{day}" for day in range(10, 16)))
QUOTED = lines('"date","A"', *(f'"2001-01-{day}","{day}0"' for day in range(10, 16)))
NAMED = lines("station,year,rain", *(f"De Plaats,{year},15" for year in range(2001, 2006)))


@pytest.mark.parametrize(
    ("text", "column", "lost"),
    [
        (PLAIN, None, 7),
        (PLAIN, None, 14),
        (DATE_LAST, None, 2),
        (QUOTED, None, 3),
        (NAMED, None, 12),
        (KNMI, "RH", 2),
        (KNMI, "RH", 5),
        (DWD, "RWS_10", 2),
        (DWD, "RWS_10", 4),
        (GHCN_CSV, "PRCP", 7),
        (GHCN_DLY, "PRCP", 20),
        (NRFA_FLOW, None, 17),
        (NRFA_MAXIMA, None, 6),
        (NRFA_MAXIMA, None, 3),
        (MIDAS, None, 9),
        (usgs_peaks(["", "", ""]), None, 7),
        ("# Data lines: 6\n" + PLAIN, None, 22),
    ],
    ids=lambda value: str(value)[:8],
)
def test_a_file_that_is_cut_short_is_refused(read, text, column, lost):
    whole, doubts = read(text, column=column)
    unfinished, same_doubts = read(text.removesuffix("\n"), column=column)
    assert whole.equals(unfinished) and doubts == same_doubts
    with pytest.raises(dx.InputError, match="is cut short"):
        read(text[:-lost], column=column)


@pytest.mark.parametrize(
    "packed", [gzip.compress(PLAIN.encode()), zipped({"a.csv": PLAIN})], ids=["gzip", "zip"]
)
@pytest.mark.parametrize("lost", [1, 30])
def test_a_packed_file_that_is_cut_short_is_refused(saved, command, packed, lost):
    path = saved(packed[:-lost], "download")
    with pytest.raises(dx.InputError, match="is cut short"):
        dx.read_stations(path)
    code, _, errors = command("inspect", path)
    assert code and "cut short" in " ".join(errors.split())


def test_a_last_number_that_may_be_cut_raises_a_doubt(read, saved):
    for lost in (2, 3, 5):
        assert list(read(PLAIN[:-lost])[1]) == ["file_may_be_cut"]
    assert read(PLAIN[:-2] + "\n")[1] == {}
    assert read(PLAIN.replace("12.75", "12.5")[:-2])[1] == {}
    uneven = lines("year,A", *(f"{1950 + k},{k + 0.25 * (1 + k % 2)}" for k in range(30)))
    assert list(read(uneven[:-3])[1]) == ["file_may_be_cut"]
    assert read(uneven[:-1])[1] == {}
    index = lines(*(f"{year}  0.125" for year in range(2001, 2007)))
    with pytest.warns(dx.DxtremeWarning, match="may be cut short"):
        dx.read_index(saved(index[:-2]))
    with pytest.raises(dx.InputError, match="is cut short"):
        dx.read_index(saved(index[:-9]))


def test_the_command_reads_packed_files_and_asks_for_a_column(saved, command):
    path = saved(gzip.compress(GHCN_CSV.encode()), "USC00000001.csv.gz")
    code, output, _ = command("inspect", path, "--var", "PRCP")
    assert not code and "PRCP [0.1 mm]" in output
    _, output, _ = command("inspect", saved(KNMI))
    assert "'TX', 'RH'" in output and "Index" not in output
