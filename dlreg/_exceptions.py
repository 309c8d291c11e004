"""The warnings and errors that dlreg defines."""


class BoundaryWarning(UserWarning):
    """The likelihood has no ordinary maximum: it is highest at a limit of the parameters.

    The result's ``boundary`` says which parameters run where, and what to fit instead.
    """

    __module__ = "dlreg"
