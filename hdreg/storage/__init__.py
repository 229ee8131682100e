"""The model's columns as they are held: dense, sparse, in Dask, or as the codes of a factor.

Start with `interface.py`: a `Storage` hands out penalized columns a block at a time. `local.py` and
`dask_storage.py` implement it, and `raw_controls.py` joins several storages into W, each with its
`provenance.py`. `filling.py` fills their gaps.
`indicator_matrix.py` holds a T that has a large factor. `fingerprint.py` notices when data that is
read in place has changed.
"""
