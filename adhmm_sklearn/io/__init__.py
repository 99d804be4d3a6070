"""From a file or a data frame to an event log, and to the side tables that go with it."""

# The columns of each side table, by its option. They stand here so that the command's flags need
# not import pandas.
SIDE_COLUMNS = {
    "places": ("place", "latitude", "longitude", "start", "end", "receiver"),
    "subjects": ("subject", "tag", "start", "end"),
    "covariates": ("time", "subject"),
}
