"""The most probable path of a nonlinear model, by Gauss–Newton steps that each smooth once."""
