"""The kinds of plant model. Each has an MLD form, which is what a controller plans with."""
