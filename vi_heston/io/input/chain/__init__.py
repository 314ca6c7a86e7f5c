"""Option chains as people download them. Columns and symbols are recognised, and not vendors."""
