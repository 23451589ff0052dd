"""Worker processes on Dask, for the fleet, the predictor and `backfill`."""
