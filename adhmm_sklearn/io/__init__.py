"""From a file or a data frame to an event log."""

# Those of a table of places. They stand here so that the command's flags need not import pandas.
PLACE_COLUMNS = ("place", "latitude", "longitude", "start", "end")
