"""The number of this release, which setup.cfg and the docs read too."""

__version__ = "0.4.0"
