"""`amortise`: one training for the posteriors of many data sets."""
