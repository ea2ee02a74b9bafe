"""Cut the shipped sample from Ferret's monthly_navy_winds.cdf.

apt-get download ferret-datasets && dpkg-deb -x ferret-datasets_*.deb ferret
python ci/cut_sample.py ferret/usr/share/ferret-vis/data/monthly_navy_winds.cdf
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr

TARGET = Path(__file__).parents[1] / "xmfactor" / "datasets" / "winds.nc"
WINDS = {"uwnd": ("zonal wind", "eastward_wind"), "vwnd": ("meridional wind", "northward_wind")}
PACKING = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768, "zlib": True}


def cut(source: xr.Dataset) -> xr.Dataset:
    names = {"TIME": "time", "FNOCY": "lat", "FNOCX": "lon", "UWND": "uwnd", "VWND": "vwnd"}
    winds = source.rename(names).sel(lat=slice(-20, 20), lon=slice(120, 280)).drop_encoding()
    # The source's stamps are a twelfth of a year apart, and wander around the middle of a month.
    winds["time"] = np.asarray(winds.time.values, "M8[M]").astype("M8[ns]")
    winds.time.attrs = {"standard_name": "time", "long_name": "time", "axis": "T"}
    for dim, name, units, axis in (
        ("lat", "latitude", "degrees_north", "Y"),
        ("lon", "longitude", "degrees_east", "X"),
    ):
        winds[dim].attrs = {"standard_name": name, "long_name": name, "units": units, "axis": axis}
    for name, (title, standard) in WINDS.items():
        winds[name].attrs = {"long_name": title, "standard_name": standard, "units": "m s-1"}
    winds.attrs = {
        "Conventions": "CF-1.8",
        "title": "Monthly mean surface winds over the tropical Pacific, 1982 to 1992",
        "institution": "US Navy Fleet Numerical Oceanography Center",
        "source": "monthly_navy_winds.cdf, from the sample data of NOAA PMEL's Ferret",
        "license": "Public domain: a work of the United States government",
        "history": "Cut to 20S-20N, 120E-80W, stamped at month starts, rounded to 0.01 m s-1",
    }
    return winds


def main() -> None:
    parser = argparse.ArgumentParser(description="Cut the shipped sample.")
    parser.add_argument("source", type=Path, help="the path of monthly_navy_winds.cdf")
    winds = cut(xr.load_dataset(parser.parse_args().source))
    encoding = dict.fromkeys(WINDS, PACKING) | {d: {"_FillValue": None} for d in ("lat", "lon")}
    winds.to_netcdf(TARGET, encoding=encoding)
    print(f"Wrote {TARGET}: {TARGET.stat().st_size} bytes")


if __name__ == "__main__":
    main()
