"""The `distribution` of a spec. Importing the models' modules registers their types."""

from raresim_cli.spec.laws import basic, composite, sums

__all__ = ["basic", "composite", "sums"]
