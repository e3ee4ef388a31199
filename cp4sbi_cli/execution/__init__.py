"""Running a function over blocks of rows: in process, on all cores, or on Dask."""
