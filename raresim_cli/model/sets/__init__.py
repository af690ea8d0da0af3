"""The sets in which a statistic may lie."""
