"""From a file or a data frame to an event log."""
