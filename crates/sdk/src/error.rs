//! The SDK's error type.

use std::path::{Path, PathBuf};

use keyfold_api::{Code, Problem};
use keyfold_protocol::client::Refusal;

/// Any error, as a [`Trainer`](crate::Trainer) may return.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The result of a call to the SDK.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The reason why a call to the SDK failed. Each message stands on its own, and holds no secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server refused the request, or the SDK found that it would. See [`Error::code`].
    #[error(transparent)]
    Problem(Box<Problem>),
    /// No usable reply came, however often the request was repeated.
    #[error("the server is out of reach: {0}")]
    Unreachable(String),
    /// The reply is not one that Keyfold would send: it may be a proxy's page, or a damaged model.
    #[error("the server's reply is not Keyfold's: {0}")]
    Reply(String),
    /// The URL is malformed or insecure, or TLS with the server failed.
    #[error("the server's URL is not usable: {0}")]
    Url(String),
    /// An invitation's text is not a valid [`Invite`](crate::Invite).
    #[error("the invitation is not usable: {0}")]
    Invitation(&'static str),
    /// A round failed one of the client's checks, in a way that later rounds would too.
    #[error("this client refuses the round: {0}")]
    Refused(Refusal),
    /// The [`Trainer`](crate::Trainer) returned this error.
    #[error("training failed: {0}")]
    Trainer(BoxError),
    /// The client's program does not fit the campaign, as when it cannot evaluate a model.
    #[error("this client cannot take part: {0}")]
    Unfit(BoxError),
    /// The site's privacy budget does not allow the campaign, or cannot be changed in that way.
    #[error("this site's privacy budget does not allow that: {0}")]
    Budget(String),
    /// The data to upload could not be read.
    #[error("what was being uploaded could not be read: {0}")]
    Source(std::io::Error),
    /// A local file could not be read or written, or its content is not valid.
    #[error("{}: {cause}", path.display())]
    File {
        /// The file, or the folder of a checkpoint.
        path: PathBuf,
        /// What went wrong with it, which is often an [`std::io::Error`].
        cause: BoxError,
    },
}

impl Error {
    /// The machine-readable code of an [`Error::Problem`]. Codes do not change between releases.
    pub fn code(&self) -> Option<Code> {
        let Self::Problem(problem) = self else { return None };
        Some(problem.code)
    }

    pub(crate) fn file(path: &Path, cause: impl Into<BoxError>) -> Self {
        Self::File { path: path.into(), cause: cause.into() }
    }
}

/// An error's message followed by its causes', since the last usually explains a network error.
pub(crate) fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    chain(error).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// Iterates over an error and then each of its causes.
pub(crate) fn chain<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        Self::Problem(Box::new(problem))
    }
}
