"""Problem files, tables, saved runs and the report."""
