"""The machinery of `recursion`: the law of the surviving walk, carried from look to look."""
