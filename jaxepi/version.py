"""The release, and the version of the layout in which results are stored."""

__version__ = "0.1.0"
FORMAT_VERSION = 1
