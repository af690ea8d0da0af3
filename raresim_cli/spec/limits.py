"""The limits on input. Each is far above real use; past it, reading stops at once."""

SPEC_BYTES = 64 * 2**20
RESULT_BYTES = 512 * 2**20
DATA_BYTES = 512 * 2**20
"""Also the unpacked size of a workbook."""
WORKBOOK_CELLS = 20_000_000
NESTING = 64
VALUES = 5_000_000
"""In one spec, with aliases expanded."""
ALIASED_VALUES = 1_000_000
REPEATED_PARTS = 50_000
"""Lists and mappings inside the parts that aliases bring in again."""
MULTIPLYING_PARTS = 20
"""Aliases of mappings that themselves repeat a mapping: the size then grows exponentially with the text."""
KEYS = 1_000
"""In one mapping."""
LAWS = 50_000
"""Laws that make up one step law, counted each time they occur."""
METHODS = 100
UNION_PARTS = 10_000
DIMENSION = 200
CASES = 1_000_000
ROWS = 2_000_000
"""Cases times methods."""
STEPS = 10**15
SAMPLES = 10**15
SEED = 2**63 - 1
TERMS = 10_000_000
"""In a sum over one closed-form family."""
MIXED_TERMS = 2_000
"""In any other sum, where each term is a law of its own."""
SMALLEST_PROBABILITY = 1e-300
FORMULA_CHARACTERS = 40_000
LIST_WORK = 200_000_000
"""For one case: the entries of its ranges, and of its formulas over lists times their operations."""
FORMULA_DEPTH = 100
NAME_BYTES = 200
HEADER_ROWS = 100
"""How far down a data file its header may stand."""
