"""SALE inside an Ax `Client`. Importing this module also lets Ax load a saved SALE experiment."""

from sale_botorch._extras import require

require("ax", extra="ax")

from sale_botorch.integrations.ax.strategy import generation_strategy, get_result  # noqa: E402

__all__ = ["generation_strategy", "get_result"]
