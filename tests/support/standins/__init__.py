"""Loopback stand-ins for the big public sources, with the habits that make them hard to cache.

Each source of packages has `publish(name)`, which builds one from seeded random bytes. It returns
the digest of each file that a client must end up with, by the file's name.
"""

from support.standins.apt import Archive
from support.standins.base import PASSWORD, USER
from support.standins.conda import Channels
from support.standins.files import FileServer
from support.standins.hub import Hub
from support.standins.npm import NpmRegistry
from support.standins.oci import ImageRegistry
from support.standins.python import PythonIndex

__all__ = [
    "PASSWORD",
    "USER",
    "Archive",
    "Channels",
    "FileServer",
    "Hub",
    "ImageRegistry",
    "NpmRegistry",
    "PythonIndex",
]
