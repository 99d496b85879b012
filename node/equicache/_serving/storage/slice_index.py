"""Which slices the store has of each object. `http/slices.py` explains slices and outlines."""

from collections.abc import Collection
from dataclasses import dataclass, field

from equicache._cache.naming import object_name
from equicache._model.arrays import fingerprint
from equicache._serving.http.key import CacheKey, slice_version

MAX_BARE_OUTLINES = 1024  # that have no slice


@dataclass(slots=True)
class SlicedObject:
    """An object that has an outline in the store."""

    outline: CacheKey
    slices: dict[str, set[int]] = field(default_factory=dict)  # fingerprints, by version
    stamp: int = 0  # Each new slice changes it, to a number that no object has had.

    def slices_but(self, versions: Collection[str] = ()) -> list[int]:
        others = [keys for version, keys in self.slices.items() if version not in versions]
        return [key for keys in others for key in keys]


class SliceIndex:
    """A slice is stored only while its outline is, so an invalidation finds all of them here.

    The policy does not know of outlines. One stays for as long as it has slices, and then until
    later ones without slices push it out.
    """

    def __init__(self) -> None:
        self.objects: dict[int, SlicedObject] = {}  # by the object's fingerprint
        self.outlines: dict[int, SlicedObject] = {}  # the same, by the outline's
        self._bare: dict[int, None] = {}  # outlines, the oldest first
        self._stamp = 0

    def owner(self, name: str) -> SlicedObject | None:
        """Return the object that a slice or an outline belongs to."""
        return self.objects.get(fingerprint(object_name(name)))

    def add_outline(self, key: CacheKey) -> SlicedObject:
        if key.fingerprint not in self.outlines:
            sliced = self.outlines[key.fingerprint] = SlicedObject(key)
            self.objects[fingerprint(object_name(key.name))] = sliced
            self._bare[key.fingerprint] = None
        return self.outlines[key.fingerprint]

    def remove_outline(self, key: CacheKey) -> None:
        del self.outlines[key.fingerprint], self.objects[fingerprint(object_name(key.name))]
        self._bare.pop(key.fingerprint, None)

    def add_slice(self, key: CacheKey) -> SlicedObject | None:
        """Return None if it has no outline."""
        if (sliced := self.owner(key.name)) is not None:
            sliced.slices.setdefault(slice_version(key.name), set()).add(key.fingerprint)
            sliced.stamp = self._stamp = self._stamp + 1
            self._bare.pop(sliced.outline.fingerprint, None)
        return sliced

    def remove_slice(self, key: CacheKey) -> SlicedObject | None:
        sliced, version = self.owner(key.name), slice_version(key.name)
        if sliced is not None and version in sliced.slices:
            sliced.slices[version].discard(key.fingerprint)
            if not sliced.slices[version]:
                del sliced.slices[version]
            if not sliced.slices:
                self._bare[sliced.outline.fingerprint] = None
        return sliced

    def surplus(self, most: int = MAX_BARE_OUTLINES) -> list[int]:
        """Return the outlines without slices that are too many."""
        return list(self._bare)[: max(0, len(self._bare) - most)]

    def outlines_of(self, objects: Collection[int], prefixes: tuple[str, ...]) -> list[int]:
        """Return the outlines of these objects, and of those whose names start so."""
        found = [self.objects[key].outline for key in objects if key in self.objects]
        if prefixes:
            outlines = (sliced.outline for sliced in self.objects.values())
            found += [key for key in outlines if key.name.startswith(prefixes)]
        return [key.fingerprint for key in found]

    def slices_of(self, outlines: Collection[int]) -> list[int]:
        """Return the slices of these outlines. A fingerprint that is no outline's is skipped."""
        found = (self.outlines[key] for key in outlines if key in self.outlines)
        return [key for sliced in found for key in sliced.slices_but()]
