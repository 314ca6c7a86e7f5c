"""Files and numbers as people write them."""
