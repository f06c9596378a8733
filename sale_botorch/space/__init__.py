"""Names, bounds and priors, and the map between the user's coordinates and the unit cube."""

from sale_botorch.space.space import Space as Space
