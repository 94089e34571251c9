"""`infer` for a `RowModel`: the likelihood of one row, multiplied over a table."""
