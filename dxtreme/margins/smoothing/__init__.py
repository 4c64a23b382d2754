"""Borrowing strength from neighbouring sites."""
