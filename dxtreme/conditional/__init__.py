"""The conditional space-time model of Simpson and Wadsworth."""
