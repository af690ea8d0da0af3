"""Scripts for the upkeep of the project. They do not ship in the wheel."""
