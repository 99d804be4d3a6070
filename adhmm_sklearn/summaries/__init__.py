"""Tables of where subjects were seen, and of where they probably were in between."""
