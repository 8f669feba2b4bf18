"""HDF5, with the conventions of netCDF, pandas and others who write it."""
