"""From checked tables to links, nodes, trips and zones, and from those to a case."""
