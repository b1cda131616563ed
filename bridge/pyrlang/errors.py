"""The exceptions that a program for Pyrlang may catch."""


class PyrlangException(Exception):
    """The base of the others."""


class NodeException(PyrlangException):
    """A node cannot be reached, or cannot do what was asked."""


class ProcessNotFoundError(NodeException):
    """The process does not exist."""


class BadArgError(PyrlangException):
    """An argument is unusable."""


class ProcessTimeoutError(PyrlangException):
    """No message or reply came in time."""


class ServerGoneError(ProcessNotFoundError, ProcessTimeoutError):
    """A server is missing, or ended during a call. In Pyrlang such a call mostly times out, so this is both errors."""
