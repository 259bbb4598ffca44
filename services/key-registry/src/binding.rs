//! Binds a client's sign-in to this deployment, so that another cannot pass on its challenges.
//!
//! A client signs the URL that it has connected to, since that is the one thing about a deployment
//! that it does not have from the deployment's own word. The binding travels in headers, which an
//! earlier release ignores.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use keyfold_api::{BOUND_SIGNATURE_HEADER, Client, Code, Problem, URL_HEADER};
use keyfold_protocol::Signature;
use keyfold_service::{Failure, Result};
use keyfold_store::Catalog;
use utoipa::IntoParams;

const MAX_URL_BYTES: usize = 2000;

/// An extractor for the URL at which the caller says that the deployment is reached.
#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
pub(crate) struct CallerUrl {
    /// The deployment's base URL, without a slash at its end. A client that enrols with it must bind
    /// each sign-in. From an administrator, it is a URL at which the tenant's clients may sign in.
    #[param(rename = "Keyfold-Url", min_length = 1, max_length = 2000)]
    pub url: Option<String>,
}

/// An extractor for a client's signature that covers the URL.
#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
pub(crate) struct BoundSignature {
    /// A client's signature on the challenge and the URL, in hexadecimal.
    #[param(rename = "Keyfold-Bound-Signature", value_type = Option<String>, pattern = "^[0-9a-fA-F]{128}$")]
    pub signature: Option<Signature>,
}

impl<S: Sync> FromRequestParts<S> for CallerUrl {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let Some(url) = parts.headers.get(URL_HEADER) else { return Ok(Self { url: None }) };
        let url = url.to_str().ok().filter(|url| (1..=MAX_URL_BYTES).contains(&url.len()));
        let rule = || format!("must be 1 to {MAX_URL_BYTES} ASCII characters");
        Ok(Self { url: Some(url.ok_or_else(|| Problem::invalid("Keyfold-Url", rule()))?.into()) })
    }
}

impl<S: Sync> FromRequestParts<S> for BoundSignature {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let invalid =
            || Problem::invalid("Keyfold-Bound-Signature", "must be 128 hexadecimal digits");
        let text = parts.headers.get(BOUND_SIGNATURE_HEADER).map(|it| it.to_str().unwrap_or(""));
        Ok(Self { signature: text.map(str::parse).transpose().map_err(|_| invalid())? })
    }
}

/// Fails if the client enrolled bound, unless it has signed `challenge` for one of this deployment's
/// URLs. An unbound signature is never enough then, since any server can get one from a client.
pub(crate) async fn check(
    catalog: &Catalog,
    client: &Client,
    challenge: &str,
    binding: Option<(&str, Signature)>,
) -> Result<()> {
    let refuse = |detail| Err(Failure::new(Code::Unauthenticated, detail));
    let Some(enrolled_at) = catalog.bound_url(client.id).await? else { return Ok(()) };
    let Some((url, signature)) = binding else {
        return refuse(
            "this client enrolled with a sign-in that is bound to the deployment, and this one is \
             not. Use a current release, and have any proxy pass on the Keyfold-* headers",
        );
    };
    if client.identity.verify_sign_in_at(url, challenge, &signature).is_err() {
        return refuse("the bound signature is not valid for this challenge and URL");
    }
    if url != enrolled_at && !catalog.is_tenants_url(client.tenant, url).await? {
        return refuse(
            "this client enrolled at another URL, and its tenant has not used this one. If the \
             deployment has moved, ask for a new invitation, made with this URL as its --public-url",
        );
    }
    Ok(())
}
