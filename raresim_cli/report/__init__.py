"""Output: CSV, JSON, tables and plots."""
