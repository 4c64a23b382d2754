"""Station records from text tables."""

import numpy as np
import xarray as xr

from dxtreme.data.axes import STEP_END, STEP_START, find_coordinate
from dxtreme.data.missing import Codes, Missing
from dxtreme.data.qualifiers import FLAGS, QUALIFIER
from dxtreme.doubts import announce, carrying
from dxtreme.errors import InputError
from dxtreme.io.paths import PathLike
from dxtreme.io.stations.agencies import in_common_form
from dxtreme.io.stations.layouts import read_records, read_sites
from dxtreme.io.stations.positions import one_row_each, site_coordinates
from dxtreme.io.stations.records import months_in_rows, on_daily_axis, records_of
from dxtreme.io.tables.delimited import Dialect, Table, without_codes
from dxtreme.io.tables.text_files import check_stated_end


def read_stations(
    values_csv: PathLike,
    sites_csv: PathLike | None = None,
    *,
    column: str | None = None,
    missing: Missing = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read the records of stations from a CSV file, and their positions from another.

    The files of ECA&D, the USGS, NOAA, the KNMI, the DWD, the NRFA, the Met Office, Environment
    Canada and the Bureau of Meteorology are read as published, in the agency's units. Stations
    that are read once a day, at different hours, share one daily time axis. Each file may be packed
    with gzip or zip, and may hold up to 256 MiB of text. A file that was cut short is refused.

    Parameters
    ----------
    values_csv : str or path
        The table of records. It has either a column for each station, headed by its id, or a column
        ``station`` and a row for each station and time. Times are years, winters such as 2001-02,
        dates, or the columns ``year``, ``month`` and ``day``. Empty cells and ``NA`` are missing.
    sites_csv : str or path, optional
        One row per station, in any order: its id (in the column ``station``, or else the first),
        ``lat`` and ``lon`` or ``x`` and ``y``, and any further columns. Without it, positions
        come from the records if they are there. Otherwise the stations have none.
    column : str, optional
        The column of values to read, if the table has several variables.
    missing : list of float or str, optional
        Codes for missing values, such as ``[999.9, "M"]``. Other numbers that look like a code
        and lie far outside a station's record raise a doubt, and are masked if they can be
        nothing else. An empty list takes every number as it stands.
    dayfirst : bool, optional
        Whether 03/04/2001 is in April. It is needed only if no date in the column settles that.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only for numbers such as 1,500 or 25.000, which can be read
        in two ways, if no other value of the table shows the mark.
    encoding : str, optional
        The code page of files that are not Unicode, such as "cp1250".

    Returns
    -------
    xarray.DataArray
        The values along ``time`` and ``station``. Ids stay text, with any leading zeros, and the
        columns of `sites_csv` become coordinates. Where an agency stamps each hour at its end, the
        coordinates ``step_start`` and ``step_end`` say so. Where USGS peaks are bounds or historic,
        the coordinate ``qualifier`` marks them for `fit_distribution`.

    Notes
    -----
    **Layout.** Headers take any letter case and may have several rows, such as ids above names.
    Empty rows and row numbers are passed over. A row of units, or a header such as ``Rain (mm)``,
    gives the attribute ``units``. Thousands separators are read where they can mean only one thing,
    as in ``1,220.0``, ``1.220,0`` and ``1 220``. A zip file must hold one text file, or be a
    download of the DWD.

    A table without a header is read if its columns can mean only one thing: perhaps a station's
    id, then the time, then one column of numbers. Columns of letters beside them are passed over.
    Without ids, the station is named after the file.

    **Time.** A winter stands at its first year. Clock times stand as written, and move to UTC only
    if summer time would repeat one. The DWD's 10-minute values before 2000 stay in Central European
    Time. The hourly values of the KNMI, and the hourly or shorter rain of the DWD, NOAA and MIDAS,
    are stamped at the end of their step, and the last hour of a year counts in that year. Doubts
    number water years as the agency does: the USGS by their end, and the NRFA by their start.

    **Agencies.** The KNMI's -1 for a trace of rain or sunshine is zero. Climate Data Online does
    not say which units were ordered, so its files get none. Suspect values, which include NOAA's
    hourly flags Q and X, are kept with a doubt. Where MIDAS lists a time twice, the checked version
    and the shorter period are taken. A USGS peak may have several codes, as in ``2,6``, and they
    raise the doubts ``peaks_are_bounds``, ``river_altered`` and ``historic_peaks``.

    **Totals of several steps** are missing, with the doubt ``accumulated_values``. Their marks are:

    - at the Bureau of Meteorology, a period of more than one day;
    - at the Met Office, ``ob_day_cnt`` over 1, or ``ob_hour_count`` over the shortest in the file;
    - at Environment Canada, the flags A and F, and C and L on the days before;
    - in NOAA's hourly files, the flag A, and a at its start;
    - in its daily files, the elements MDPR, MDSF, MDEV and MDWM, which only `column` reads.

    **A file was cut short** if it shows one of these signs:

    - Its gzip or zip file breaks off.
    - It lacks the NRFA's ``[END]``, the DWD's ``eor`` or the Met Office's ``end data``.
    - It has fewer rows than its header announces, or ends before the announced date.
    - Its last row has too few fields, or a line of a ``.dly`` file is short.
    - Its last line has no line break, and ends inside a date, inside quotes, or before the width
      that all other lines have.

    A last number with no line break after it, and with fewer decimals than all above it, is kept
    with the doubt ``file_may_be_cut``.

    Examples
    --------
    >>> _ = (folder / "rain.csv").write_text("year,007,012\\n2001,31.5,40.2\\n2002,,28.0\\n")
    >>> _ = (folder / "sites.csv").write_text("station,x,y\\n012,5,1\\n007,0,0\\n")
    >>> rain = dx.read_stations(folder / "rain.csv", folder / "sites.csv")
    >>> rain.station.values.tolist(), rain.x.values.tolist()
    (['007', '012'], [0.0, 5.0])
    """
    dialect = Dialect(dayfirst, decimal, encoding, Codes.of(missing))
    table = months_in_rows(in_common_form(read_records(values_csv, dialect)))
    sites = None if sites_csv is None else one_row_each(read_sites(sites_csv, dialect))
    records = records_of(table, sites, column)
    check_stated_end(table.path, table.preamble, records.times)
    order = np.argsort(records.times, kind="stable")
    values = without_codes(records.values[order], table)
    times, values = on_daily_axis(records.times[order], values, table)
    coords = {"station": ("station", np.array(records.ids, str))}
    coords = site_coordinates(records.sites, records.ids) if records.sites else coords
    attrs = {"units": records.units} if records.units else {}
    result = xr.DataArray(values, {"time": times, **coords}, ("time", "station"), attrs=attrs)
    if records.qualifiers is not None:
        result = result.assign_coords({QUALIFIER: (result.dims, records.qualifiers[order], FLAGS)})
    if table.step is not None and times.dtype.kind == "M":
        starts = (times - table.step.to_timedelta64()).astype(times.dtype)
        result = result.assign_coords({STEP_START: ("time", starts), STEP_END: ("time", times)})
    if sites:
        _check_placed(result, sites)
    doubts = list(dict.fromkeys([*table.doubts, *(sites.doubts if sites else [])]))
    announce(doubts)
    return carrying(result, doubts)


def _check_placed(result: xr.DataArray, sites: Table) -> None:
    pairs = (("longitude", "latitude"), ("X", "Y"))
    if not any(all(find_coordinate(result, role) for role in pair) for pair in pairs):
        raise InputError(
            f"{sites.path} needs the columns lat and lon, or x and y. "
            f"It has: {', '.join(sites.cells.columns)}."
        )
