"""What fabdask raises and warns with. Every message names the cause and the remedy."""


class InputError(ValueError):
    """A file, an object or a setting cannot be used as given."""


class StoreError(InputError):
    """A store is unfinished, damaged, of another run, or not a fabdask store."""


class BusyError(StoreError):
    """Another run is writing to the store."""


class DiskFullError(OSError):
    """The output does not fit on its disk."""


class ClusterError(RuntimeError):
    """The cluster cannot be reached, or keeps losing its workers."""


class FabdaskWarning(UserWarning):
    """Something about the data or the settings that bears on the p-values."""
