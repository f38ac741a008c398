"""Read pictures, recordings, video, arrays, tables and configs. It needs the `files` extra."""

from torchdemix._core.extras import needs_extra

with needs_extra("files"):
    from torchdemix.files._config import read_config
    from torchdemix.files._formats import read
    from torchdemix.files._media import Media

__all__ = ["Media", "read", "read_config"]
