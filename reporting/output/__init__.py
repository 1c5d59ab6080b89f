"""A report as text, as a page, and as CSV and JSON."""
