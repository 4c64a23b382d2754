"""Event sets from daily fields, by the conditional model with observed residuals."""
