"""Models made from networks that were trained elsewhere."""
