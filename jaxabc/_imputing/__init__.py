"""`impute`: the entries that the data lack, each drawn given the parameters and the others."""
