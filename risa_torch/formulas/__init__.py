"""The formula language, and the conditions that select rows."""
