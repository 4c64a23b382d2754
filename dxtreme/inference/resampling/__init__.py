"""The bootstrap: resamples, the driver that refits them, and intervals."""
