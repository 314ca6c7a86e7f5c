"""Where the nodes and the time levels lie, and which rank owns each node."""
