"""Single storms of a max-stable model: as a source of event sets, or given some values."""
