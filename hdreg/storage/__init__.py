"""Columns as they are held (dense, sparse, in Dask or as codes), and the watch on them."""
