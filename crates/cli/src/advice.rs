//! Hints that tell the user what to do after an error. The SDK's messages cannot, because it knows
//! nothing of commands and flags.

use keyfold_config::PolicyOptions;
use keyfold_sdk::{Code, Error};

/// The hint for an error, if it comes from the SDK and has a known remedy.
pub(crate) fn after(error: &anyhow::Error) -> Option<String> {
    match error.chain().find_map(|cause| cause.downcast_ref::<Error>())? {
        Error::Refused(refusal) => PolicyOptions::advice(refusal, |option, value| match option {
            "equal_weights" => "no --equal-weights".into(),
            _ => format!("--{} {value}", option.replace('_', "-")),
        }),
        error => fixed_hint(error).map(Into::into),
    }
}

fn fixed_hint(error: &Error) -> Option<&'static str> {
    Some(match error {
        // These messages already say what to do.
        Error::Unreachable(cause) if cause.contains("proxy") || cause.contains("TLS") => {
            return None;
        }
        Error::Unreachable(_) => {
            "start `keyfold serve`, or name another deployment with --url or --profile"
        }
        Error::Reply(cause) if cause.contains("check the URL") => {
            "the URL must be the deployment's base, without /v1"
        }
        Error::Url(cause) if cause.contains("insecure HTTP") => "the flag is --allow-insecure-http",
        Error::Url(cause) if cause.contains("must be named") => "name the authority with --ca-file",
        Error::Problem(problem) => match problem.code {
            Code::Unauthenticated if problem.detail.contains("credential") => {
                "run `keyfold login`, or get a new one from an administrator and save it with \
                 `keyfold profile add`"
            }
            Code::UnknownIdentity => "put an invitation in KEYFOLD_INVITATION",
            Code::InvalidInvitation => "ask for a new one from `keyfold campaign invite`",
            Code::Forbidden => "use a credential in that role, by KEYFOLD_CREDENTIAL or --profile",
            Code::QuotaExceeded => "see `keyfold tenant inspect`: the operator can raise a quota",
            Code::WrongState if problem.detail.contains("final model") => return None,
            Code::WrongState => "see `keyfold campaign inspect`",
            Code::Unavailable | Code::RateLimited => "try again in a moment",
            _ => return None,
        },
        _ => return None,
    })
}
