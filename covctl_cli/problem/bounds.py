"""The most that a problem may ask for. Each bound is far above real use, and docs/problem-file.md lists them."""

MAX_FILE_BYTES = 2_000_000
MAX_LINES = 50_000
MAX_NESTING = 20  # lists and mappings inside each other
MAX_VALUES = 100_000  # YAML values, with aliases expanded
MAX_CHARACTERS = 1_000_000  # in all those values together
MAX_NAME_LENGTH = 100
MAX_TITLE_LENGTH = 1_000  # the problem's own name
MAX_NAMED_VALUES = 5_000  # parameters, and also definitions

MAX_DEPTH = 100  # operations inside each other, in one formula
MAX_EXPANDED_DEPTH = 500  # the same, with definitions expanded
MAX_TOKENS = 200_000  # numbers, names and signs in the formulas of one problem
MAX_EXPANDED_SIZE = 200_000  # numbers, names and operations in one expression, with definitions expanded
MAX_TOTAL_SIZE = 2_000_000  # the same, over the whole problem
MAX_EXPONENT = 1_000  # a constant power of something that varies

MAX_ARRAY_ENTRIES = 40_000  # in one vector or matrix
MAX_ARRAY_WORK = 300_000  # entries and products that the array formulas of one problem expand to
MAX_TABLES = 100
MAX_TEXT_DATA_BYTES = 5_000_000
MAX_TEXT_CELLS = 200_000
MAX_BINARY_DATA_BYTES = 100_000_000  # also once unpacked
MAX_DATA_VALUES = 50_000  # taken from all the data files of one problem

MAX_STATES = 200  # with the uncertain parameters
MAX_CONTROLS = 200
MAX_NOISES = 200
MAX_SENSORS = 200
MAX_WAYPOINTS = 500
MAX_FREE_PARAMETERS = 20
MAX_CONSTRAINTS = 500  # each inequality counts
MAX_STEPS = 100_000
MAX_GRID_ENTRIES = 25_000_000  # steps * (states + controls)^2: one such array of floats takes 200 MB
MAX_CONSTRAINT_STEPS = 5_000_000  # steps * constraints
MAX_GUESS_WORK = 10_000_000  # steps * terms in `guess`
MIN_RISK = 1e-15
MAX_RISK = 0.5
MIN_QUANTILE = 0.5
MAX_SAMPLES = 100_000_000
MIN_SAMPLES = 100
MAX_SEED = 2**63 - 1
