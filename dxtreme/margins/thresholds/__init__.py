"""The generalised Pareto distribution and the point process, fitted to exceedances."""
