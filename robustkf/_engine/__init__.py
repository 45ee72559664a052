"""Running the compiled core: plans, fields, shared gains, builds, threads and Dask."""
