"""Tables that sum up where subjects were: visits, residency, flows and occupancy."""
