"""The law of one draw."""
