"""How likely one event sets the record at several places (Dombry, Ribatet and Stoev)."""
