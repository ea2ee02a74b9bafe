"""The only code that builds Dask graphs: one function for each read of the data."""
