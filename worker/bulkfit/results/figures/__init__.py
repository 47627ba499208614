"""Show fits as text summaries, plots, HTML reports and NetCDF grids."""
