"""The algorithm alone: its settings, its state, one step, refresh and stopping."""

from sale_botorch.loop.record import Step
from sale_botorch.loop.refresh import CalibrationRefresh, GrowingRefresh
from sale_botorch.loop.stopping import ErrorStopping, StabilityStopping

__all__ = ["CalibrationRefresh", "ErrorStopping", "GrowingRefresh", "StabilityStopping", "Step"]
