"""What the solver raises and warns of."""

ONE_KNAPSACK = "we solve one knapsack with one constraint"


class InputError(ValueError):
    """An instance, a file or an option is wrong. The text says where and why."""

    __module__ = "knapsack"


class RoundingWarning(UserWarning):
    """Numbers had too many digits to be used exactly, and were rounded."""

    __module__ = "knapsack"
