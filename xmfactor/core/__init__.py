"""The mathematics, on NumPy arrays. Nothing here knows xarray or Dask."""
