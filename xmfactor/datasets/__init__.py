"""A small real record that ships with the package."""

from __future__ import annotations

from importlib import resources

import xarray as xr

__all__ = ["load_winds"]


def load_winds() -> xr.Dataset:
    """Monthly surface winds over the tropical Pacific, 1982 to 1992, on a 2.5 degree grid.

    ``uwnd`` is the eastward wind and ``vwnd`` the northward one, in m/s, with the seasonal cycle
    left in. The record holds the El Niños of 1982-83, 1986-87 and 1991-92.

    The analyses are the US Navy Fleet Numerical Oceanography Center's, cut from
    ``monthly_navy_winds.cdf`` in the sample data of NOAA PMEL's Ferret. They are in the public
    domain.

    Examples:
        >>> import xmfactor
        >>> dict(xmfactor.datasets.load_winds().uwnd.sizes)
        {'time': 132, 'lat': 17, 'lon': 65}
    """
    with resources.as_file(resources.files(__name__) / "winds.nc") as path:
        # The file's packing must not pass on to whatever a user derives and saves.
        return xr.load_dataset(path, engine="netcdf4").drop_encoding()
