"""Tell a full disk from other failures. The command needs this before it has loaded torch."""

import errno


def full_disk(error: BaseException | None) -> str | None:
    """The system's words for it, if that is the error."""
    full = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
    return error.strerror if isinstance(error, OSError) and error.errno in full else None
