"""The errors that opfcert raises on purpose."""


class InputError(ValueError):
    """A file, option or value that cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A solver failed, or gave an answer that a replayed witness contradicts."""


class JobError(RuntimeError):
    """Jobs of the study failed. The message names them; the results of the others are stored."""
