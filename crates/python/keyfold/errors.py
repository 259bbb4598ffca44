"""The exceptions that Keyfold raises. No message contains a secret."""


class KeyfoldError(Exception):
    """The base class of all of Keyfold's exceptions."""


class SettingError(KeyfoldError, ValueError):
    """An argument, an invitation, a profile or a campaign's term is not usable."""


class ModelError(KeyfoldError, ValueError):
    """A model cannot be sent, or its tensors are not the campaign's."""


class FileError(KeyfoldError, OSError):
    """A key file, a pin file or a model's file cannot be read or written."""


class UnreachableError(KeyfoldError, ConnectionError):
    """No usable reply came, however often the request was repeated."""


class RefusedError(KeyfoldError):
    """A round broke this client's policy, or failed another of its checks."""


class QuestionError(KeyfoldError):
    """A study's question has no answer.

    Attributes:
        reason: That of its last round, such as `invalid_sum` if some site's numbers could not travel.
        detail: The cause, for people, with the words of any site that refused.
    """

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        return f"the question has no answer: {self.detail}"


class ServerError(KeyfoldError):
    """The server refused a request.

    Attributes:
        detail: The cause, for people. Its wording may change between releases.
        code: A stable code for programs, such as `not_found`.
        status: The HTTP status.
        field: The field of the request that was wrong, if the error is about one.
    """

    def __init__(
        self, detail: str, code: str, status: int, field: str | None = None
    ) -> None:
        super().__init__(detail, code, status, field)
        self.detail = detail
        self.code = code
        self.status = status
        self.field = field

    def __str__(self) -> str:
        return f"{self.detail} [{self.code}]"


class AccessError(ServerError):
    """The credential, key or invitation is not valid, or its role does not allow this."""


class QuotaError(ServerError):
    """The tenant has reached one of its quotas."""


class NotFoundError(ServerError, LookupError):
    """There is no such thing in this tenant."""


class ConflictError(ServerError):
    """A name is taken, a state does not allow this, or another process has this client's keys."""


class InvalidRequestError(ServerError, ValueError):
    """A value breaks a rule or a limit. `field` names it, if it has a name."""


_BY_STATUS: dict[int, type[ServerError]] = {
    400: InvalidRequestError,
    401: AccessError,
    403: AccessError,
    404: NotFoundError,
    409: ConflictError,
    413: InvalidRequestError,
    422: InvalidRequestError,
}


def _from_problem(
    detail: str, code: str, status: int, field: str | None
) -> ServerError:
    """Builds the exception for a server's problem document. The Rust extension calls this."""
    kind = (
        QuotaError if code == "quota_exceeded" else _BY_STATUS.get(status, ServerError)
    )
    return kind(detail, code, status, field)
