//! Why a client stops early, and how much of that the tenant may hear.

use keyfold_api::Code;
use keyfold_model::Mismatch;
use keyfold_model::encoding::UpdateError;
use keyfold_protocol::MessageError;
use keyfold_protocol::client::Refusal;

use crate::trainer::SharedSitOut;
use crate::{Error, SitOut};

/// The reason why a client stops before the end of a round's steps.
pub(super) enum Exit {
    /// The round ended first.
    RoundOver,
    /// It skips the rest of this round, and stays for the next.
    SatOut(String, Disclosure),
    /// The program's observer asked to leave the campaign.
    Leave,
    /// It has used all of its attempts in a private campaign.
    OutOfAttempts,
    /// It leaves the campaign with this error.
    Failed(Error),
}

/// What the tenant is told when a client sits a round out.
pub(super) enum Disclosure {
    /// The reason, which does not depend on the client's data.
    Reason,
    /// This in place of the reason, which has details that are the client's own business.
    Summary(String),
    /// Only that it sat out, which the server sees anyway.
    Fact,
    /// Nothing, because the server has turned the client away and knows why.
    Nothing,
}

impl From<Error> for Exit {
    fn from(error: Error) -> Self {
        let (reason, disclosure) = match &error {
            Error::Trainer(cause) if cause.is::<SitOut>() => (cause.to_string(), Disclosure::Fact),
            Error::Trainer(cause) if cause.is::<SharedSitOut>() => {
                (cause.to_string(), Disclosure::Reason)
            }
            Error::Refused(
                Refusal::NotPinned(_)
                | Refusal::NotTheList
                | Refusal::Repeated
                // One member's false tag must not drive every key holder out of the campaign.
                | Refusal::Message(MessageError::Tag(_))
                | Refusal::LapsedWeight(_)
                | Refusal::SmallRange { .. }
                | Refusal::FewHolders { .. },
            ) => (error.to_string(), Disclosure::Reason),
            Error::Refused(Refusal::Update(
                UpdateError::NotFinite(_) | UpdateError::TooLarge(_),
            )) => (error.to_string(), Disclosure::Fact),
            _ => match error.code() {
                Some(Code::PhaseClosed | Code::NotCalled) => {
                    (error.to_string(), Disclosure::Nothing)
                }
                Some(Code::MessageConflict | Code::InvalidMessage) => {
                    (error.to_string(), Disclosure::Reason)
                }
                _ => return Self::Failed(error),
            },
        };
        Self::SatOut(reason, disclosure)
    }
}

impl From<Refusal> for Exit {
    fn from(refusal: Refusal) -> Self {
        Error::Refused(refusal).into()
    }
}

/// The shapes and names of a client's own tensors can depend on its data, so they are left out.
pub(super) const OTHER_TENSORS: &str = "its model's tensors are not the campaign's";

/// What the tenant may hear of an error that makes a client leave.
pub(super) fn public_cause(error: &Error) -> Option<String> {
    match error {
        // Whether two tensors are equal depends on the training.
        Error::Refused(Refusal::Update(UpdateError::Mismatch(Mismatch::Untied(..)))) => None,
        Error::Refused(Refusal::Update(UpdateError::Mismatch(_))) => Some(OTHER_TENSORS.into()),
        Error::Refused(Refusal::Update(_)) => None,
        Error::Refused(refusal) => Some(refusal.to_string()),
        Error::Budget(_) => Some("its privacy budget does not allow this campaign".into()),
        Error::Problem(problem) if problem.field.as_deref() == Some("weight") => {
            Some(problem.detail.clone())
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cause_that_depends_on_the_training_is_public() {
        let cause = |error: UpdateError| public_cause(&Error::Refused(error.into()));
        assert_eq!(cause(Mismatch::Untied("a".into(), "b".into()).into()), None);
        assert_eq!(cause(UpdateError::NotFinite("a".into())), None);
        assert_eq!(cause(Mismatch::Extra("class_7".into()).into()).unwrap(), OTHER_TENSORS);
        assert_eq!(public_cause(&Error::Trainer("row 12 has no label".into())), None);
    }
}
