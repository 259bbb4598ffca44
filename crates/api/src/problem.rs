//! Errors, as RFC 9457 problem documents with stable codes.

use std::fmt::Display;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::text::words;

/// The body of every error, sent as `application/problem+json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{detail} [{code}]")]
#[non_exhaustive]
pub struct Problem {
    /// The problem's type: `urn:keyfold:problem:` followed by the code.
    #[serde(rename = "type")]
    pub kind: String,
    /// A summary for people, which is the same for every problem with this code.
    pub title: String,
    /// The HTTP status.
    pub status: u16,
    /// The stable code that programs should go by.
    pub code: Code,
    /// The cause, for people. Its wording may change.
    pub detail: String,
    /// The field of the request that is at fault.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
}

impl Problem {
    /// Makes a problem with the status and the title that belong to `code`.
    pub fn new(code: Code, detail: impl Display) -> Self {
        let (status, title) = code.status_and_title();
        let kind = format!("urn:keyfold:problem:{code}");
        Self { kind, title: title.into(), status, code, detail: detail.to_string(), field: None }
    }

    /// Makes the problem for a request whose `field` breaks `rule`.
    pub fn invalid(field: &str, rule: impl Display) -> Self {
        let problem = Self::new(Code::InvalidRequest, format!("{field}: {rule}"));
        Self { field: Some(field.into()), ..problem }
    }

    /// Makes the problem for a resource that is not found. It is the same for one that belongs to
    /// another tenant, so that it does not reveal what exists there.
    pub fn not_found(thing: &str) -> Self {
        Self::new(Code::NotFound, format!("there is no such {thing}"))
    }
}

/// Checks that the number in `field` is within `range`.
pub fn check_range<T: PartialOrd + Display>(
    field: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Problem> {
    if !range.contains(&value) {
        let (least, most) = range.into_inner();
        return Err(Problem::invalid(
            field,
            format!("must be from {least} to {most}, not {value}"),
        ));
    }
    Ok(())
}

/// Defines [`Code`] from a table of each code's HTTP status and title.
macro_rules! codes {
    ($($code:ident = $status:literal, $title:literal;)*) => {
        /// What went wrong, for programs. The meaning of a code never changes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
        #[serde(rename_all = "snake_case")]
        #[non_exhaustive]
        pub enum Code {
            $(#[doc = $title] $code,)*
            /// A code that this release does not know.
            #[serde(other)]
            Unknown,
        }

        impl Code {
            /// Every code that a service can send, which leaves out `Unknown`.
            pub const ALL: &[Self] = &[$(Self::$code),*];

            fn status_and_title(self) -> (u16, &'static str) {
                match self {
                    $(Self::$code => ($status, $title),)*
                    Self::Unknown => (500, "The error is of an unknown kind"),
                }
            }
        }
    };
}

codes! {
    InvalidRequest = 400, "The request is malformed, or a field breaks a rule";
    Unauthenticated = 401, "The token, credential or signature is missing or not valid";
    TokenExpired = 401, "The token or sign-in challenge has expired";
    UnknownIdentity = 401, "No client has enrolled with this identity";
    SignOnRefused = 401, "Single sign-on did not show that this person may sign in";
    Forbidden = 403, "The token's role does not allow this";
    InvalidInvitation = 403, "The invitation is unknown, expired, revoked or used up";
    NotAdmitted = 403, "The campaign has a list of members, and this client is not on it";
    Suspended = 403, "The campaign has suspended this client for spoiling sums";
    QuotaExceeded = 403, "The tenant has reached one of its quotas";
    NotFound = 404, "There is no such thing in this tenant";
    MethodNotAllowed = 405, "The path does not take this method";
    IncompleteBody = 408, "The body stalled or broke off, so send it again";
    NameTaken = 409, "The name is in use";
    IdentityTaken = 409, "The identity is enrolled with another tenant or exchange key";
    IdempotencyConflict = 409, "The idempotency key was used for a different request";
    WrongState = 409, "The campaign's or client's state does not allow this";
    SessionReplaced = 409, "Another process has taken over with this client's key";
    NotCalled = 409, "The round is not asking this client for this message";
    PhaseClosed = 409, "The message came too late";
    MessageConflict = 409, "The client has already sent a different message";
    TooLarge = 413, "The body is over its limit";
    InvalidKey = 422, "A public key or its signature is not valid";
    InvalidModel = 422, "The model file is not usable";
    InvalidMessage = 422, "A round's message is not valid";
    ProviderFailed = 424, "The identity provider is out of reach, or is set up wrongly";
    RateLimited = 429, "The caller is over a limit on requests, so wait for Retry-After";
    Internal = 500, "The service has failed";
    Unavailable = 503, "A store is out of reach, so try again";
}

words!(Code);
