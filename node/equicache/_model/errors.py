"""The errors that users see."""


class EquicacheError(Exception):
    """The base of every error that equicache raises on purpose."""


class InputError(EquicacheError):
    """A file, option or value cannot be used. The command exits with 2."""


class GroupError(EquicacheError):
    """A broker or node failed or timed out. The command exits with 3."""
