"""GRIB, editions 1 and 2, decoded by ecCodes and named as cfgrib names it."""
