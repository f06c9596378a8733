"""Running the method: its settings, its schedules and the calls of the log density."""

from sale_botorch.loop.progress import Step
from sale_botorch.loop.refresh import CalibrationRefresh, GrowingRefresh
from sale_botorch.loop.stopping import ErrorStopping, StabilityStopping

__all__ = ["CalibrationRefresh", "ErrorStopping", "GrowingRefresh", "StabilityStopping", "Step"]
