"""Pickled binners name `Notice` by this module."""

from adhmm_sklearn.messages.notices import Notice

__all__ = ["Notice"]
