"""Everything that knows Dask: blocks, merges, replicates, checkpoints, clusters."""
