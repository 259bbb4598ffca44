//! Why a data set could not be loaded.

/// A failure to load a data set. The message includes its cause, and holds no credentials.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// One of the MNIST files is missing or malformed.
    #[error(transparent)]
    Mnist(#[from] keyfold_images::FileError),
    /// The sample could not be fetched at all, as opposed to data being found and wrong.
    #[error("could not fetch {0}")]
    Unavailable(String),
    /// The sample's file is not the pinned one, or cannot be unpacked.
    #[error("{0}")]
    Damaged(String),
}
