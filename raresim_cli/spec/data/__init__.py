"""Columns of numbers from data files, as people save them."""
