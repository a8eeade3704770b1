"""The exception for invalid input."""


class InputError(ValueError):
    """The input is invalid. The message states the cause and what would be accepted.

    ``code`` is a stable identifier of the kind of error, and the suffix of an HTTP problem's
    ``type``.

    >>> try:
    ...     explanation.ale("age", points=1)
    ... except functree.InputError as error:
    ...     print(error.code)
    invalid_request
    """

    def __init__(self, message: str, code: str = "invalid_input"):
        super().__init__(message)
        self.code = code
