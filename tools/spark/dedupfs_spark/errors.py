"""What can go wrong. Each message is one sentence with the cause and what to do."""


class Error(Exception):
    """A job that cannot give a right result."""


class FileChanged(Error):
    """An input is no longer the file that was split."""


class Unidentifiable(Error):
    """A function depends on something in which a change would go unnoticed."""
