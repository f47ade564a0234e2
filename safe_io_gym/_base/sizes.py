"""Largest sizes accepted. Anything larger is refused before work starts."""

MAX_CHANNELS = 64  # inputs, and likewise outputs
MAX_T_INI = 200
MAX_STATE = 1_000  # (inputs + outputs) * t_ini
MAX_PLAN = 1_000  # inputs * horizon
MAX_CHOICES = 256  # joint discrete actions
MAX_LIMIT_FACES = 1_000
MAX_ROWS = 20_000_000
MAX_ENVS = 100_000
MAX_THREADS = 256
MAX_FILE_BYTES = 2**30
MAX_OPERATIONS = 2_000  # of all constraints together
MAX_CONSTRAINTS = 100  # values that those give
MAX_MAGNITUDE = 1e100  # of a logged value, so that its square is still a number
