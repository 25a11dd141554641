"""Recover a long table of many meters, which need not fit in memory.

`census` counts the meters and cuts them into batches, and `shuffle` or Dask gathers each batch's rows.
`reading` hands each meter to the reader, and `batch` hands each of the `cohorts` to `recover`.
`dataset` does all this from files to files, and `api` from one Dask DataFrame to another.
"""
