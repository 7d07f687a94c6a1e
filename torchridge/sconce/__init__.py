"""Drop-in versions of the serial functions of sconce-scms 0.1.2: change `sconce` to `torchridge.sconce`."""

from torchridge.sconce import DirLinSCMS, DirSCMS, EucSCMS, FilaAttr, utils

__all__ = ["DirLinSCMS", "DirSCMS", "EucSCMS", "FilaAttr", "utils"]
