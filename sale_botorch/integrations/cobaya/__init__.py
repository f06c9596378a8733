"""SALE as a Cobaya sampler: name `sale_botorch.integrations.cobaya.SALESampler` in an input."""

from sale_botorch._extras import require

require("cobaya", extra="cobaya")

from sale_botorch.integrations.cobaya.sampler import SALESampler  # noqa: E402

__all__ = ["SALESampler"]
