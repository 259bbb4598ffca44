//! Turns Rust's errors into the exception classes of `keyfold/errors.py`.

use std::fmt::Display;

use keyfold_config::PolicyOptions;
use keyfold_sdk::causes::UpdateError;
use keyfold_sdk::{Error, Refusal};
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;

/// A result whose error is raised in Python.
pub(crate) type Result<T> = std::result::Result<T, PythonError>;

/// A Python exception, wrapped so that `?` can convert Rust's errors into it.
pub(crate) struct PythonError(PyErr);

impl PythonError {
    /// An exception of the class that has this name in `keyfold.errors`.
    pub(crate) fn new(class: &str, message: impl Display) -> Self {
        Self::made_by(class, (message.to_string(),))
    }

    pub(crate) fn model(message: impl Display) -> Self {
        Self::new("ModelError", message)
    }

    pub(crate) fn setting(message: impl Display) -> Self {
        Self::new("SettingError", message)
    }

    /// The exception that a class or function in `keyfold.errors` returns for `arguments`.
    fn made_by(function: &str, arguments: impl for<'py> PyCallArgs<'py>) -> Self {
        Python::attach(|py| {
            let made =
                py.import("keyfold.errors").and_then(|it| it.call_method1(function, arguments));
            Self(made.map_or_else(|error| error, PyErr::from_value))
        })
    }
}

impl From<Error> for PythonError {
    fn from(error: Error) -> Self {
        let spell = |option: &str, value| match option {
            "equal_weights" => "`equal_weights=False`".into(),
            _ => format!("`{option}={value}`"),
        };
        if let Error::Refused(refusal) = &error
            && let Some(advice) = PolicyOptions::advice(refusal, spell)
        {
            return Self::new("RefusedError", format_args!("{error}. {advice}"));
        }
        let class = match &error {
            Error::Problem(it) => {
                let problem = (it.detail.clone(), it.code.to_string(), it.status, it.field.clone());
                return Self::made_by("_from_problem", problem);
            }
            Error::Unreachable(_) | Error::Reply(_) => "UnreachableError",
            Error::Url(_) | Error::Invitation(_) | Error::Unfit(_) => "SettingError",
            Error::Refused(Refusal::Update(UpdateError::Mismatch(_)) | Refusal::FrozenPart) => {
                "ModelError"
            }
            Error::Refused(_) | Error::Budget(_) => "RefusedError",
            Error::File { .. } | Error::Source(_) => "FileError",
            _ => "KeyfoldError",
        };
        Self::new(class, error)
    }
}

/// An error from the configuration or the host is a `SettingError`, unless it wraps the SDK's.
impl From<anyhow::Error> for PythonError {
    fn from(error: anyhow::Error) -> Self {
        error
            .downcast::<Error>()
            .map_or_else(|error| Self::setting(format!("{error:#}")), Self::from)
    }
}

impl From<serde_json::Error> for PythonError {
    fn from(error: serde_json::Error) -> Self {
        // Drop the line and column: they refer to JSON that the user never saw.
        let message = error.to_string();
        Self::setting(message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause))
    }
}

impl From<PyErr> for PythonError {
    fn from(error: PyErr) -> Self {
        Self(error)
    }
}

impl From<PythonError> for PyErr {
    fn from(failure: PythonError) -> Self {
        failure.0
    }
}
