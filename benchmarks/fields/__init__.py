"""Fields with hundreds of parameters, against HMC on the true model and against ES-MDA."""
