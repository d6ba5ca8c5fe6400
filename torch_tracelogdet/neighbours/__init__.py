"""Which rows lie near each other: coordinates, cells, the search, and the sparse inverse factor that it gives."""
