"""Keep the path under which `History` was released."""

from torchrem.history.history import History

__all__ = ["History"]
