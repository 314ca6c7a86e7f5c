"""This package reads users' files and settings in the forms in which people write them."""
