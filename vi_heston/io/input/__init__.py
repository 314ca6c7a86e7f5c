"""Users' files and settings, as people write them."""
