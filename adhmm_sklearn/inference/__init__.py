"""Questions put to fixed parameters. Everything here takes plain arrays and trusts them."""
