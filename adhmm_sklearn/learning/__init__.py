"""Estimating the parameters. Everything here takes plain arrays and trusts them."""
