"""Figures of a result. Matplotlib is imported only when one is drawn."""

from sale_botorch.results.plots.contraction_plot import contraction as contraction
from sale_botorch.results.plots.corner_plot import corner as corner
from sale_botorch.results.plots.fit_plot import fit as fit
from sale_botorch.results.plots.information_plot import information as information
from sale_botorch.results.plots.progress_plot import progress as progress
