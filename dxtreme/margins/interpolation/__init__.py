"""From a fit at gauges to places that have none."""
