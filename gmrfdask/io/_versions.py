"""The names of a lattice's files, by which a checkpoint can also ask whether they have changed."""

from typing import Any

from gmrfdask.io._location import Location, reading


class Source(str):
    """A path, or a URL without its secrets."""

    _location: Location
    _read: Any

    @classmethod
    def of(cls, location: Location, read: object = None) -> "Source":
        source = cls(location)
        source._location, source._read = location, read
        return source

    def __deepcopy__(self, memo: object) -> "Source":
        return self  # xarray copies encodings often, and an archive may have thousands

    def version(self) -> object:
        """Return the present size and date or ETag of the file, or of each chunk of a store."""
        with reading(self._location):
            if hasattr(self._read, "versions"):
                return self._read.versions()
            return self._location.afresh().stamp()
