"""Analysis of parsed formulas: their algebra, their smooth segments, and their values beyond a double."""
