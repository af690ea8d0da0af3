"""Figures of a result. Only this package imports matplotlib, and it is itself imported only to draw."""
