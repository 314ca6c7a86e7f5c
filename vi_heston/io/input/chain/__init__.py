"""This package reads option chains as people download them. It recognises columns and symbols, not vendors."""
