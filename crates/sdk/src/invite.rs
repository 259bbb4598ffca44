//! The invitation string, which packs all that a client needs to join a campaign.

use std::str::FromStr;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use keyfold_api::{Campaign, CampaignId, Secret, TenantId};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Error, Result, Server};

/// The start of an invitation string, which includes the format's version.
const PREFIX: &str = "kfj1_";
/// The most PEM that an invitation carries: enough for a chain, but not for a system's whole
/// bundle.
const MAX_AUTHORITY_BYTES: usize = 16 << 10;
const MAX_BYTES: usize = 2 * MAX_AUTHORITY_BYTES;

/// An invitation's secret, together with the deployment and the campaign that it is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Invite {
    /// The deployment's base URL.
    pub url: String,
    /// The campaign to join.
    pub campaign: CampaignId,
    /// The secret with which the client enrols in the campaign's tenant.
    pub secret: Secret,
    /// The deployment's private certificate authorities, in PEM.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub authorities: Option<String>,
    /// The tenant, if the campaign has questions or evaluations. A site then needs one key file for
    /// all of that tenant's campaigns, so that one list holds for them all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tenant: Option<TenantId>,
}

impl Invite {
    /// An invitation with the URL and the certificate authorities of `server`.
    pub fn new(server: &Server, campaign: CampaignId, secret: Secret) -> Self {
        let authorities = server.authorities().filter(|pem| pem.len() <= MAX_AUTHORITY_BYTES);
        Self { url: server.url().into(), campaign, secret, authorities, tenant: None }
    }

    /// As [`Self::new`], and names the campaign's tenant if its sites need that.
    pub fn to(server: &Server, campaign: &Campaign, secret: Secret) -> Self {
        let tenant = campaign.spec.has_sums().then_some(campaign.tenant);
        Self { tenant, ..Self::new(server, campaign.id, secret) }
    }

    /// Encodes it as the string to give to a client. [`str::parse`] decodes that.
    pub fn encode(&self) -> Secret {
        let json = Zeroizing::new(serde_json::to_vec(self).expect("it is all text"));
        format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(json)).into()
    }

    /// The deployment that the invitation names, with its certificate authorities.
    ///
    /// As with [`Server::new`], plain HTTP to another machine is refused.
    pub fn server(&self) -> Result<Server> {
        self.trust(Server::new(&self.url)?)
    }

    /// Makes `server` trust the invitation's certificate authorities, if it has any.
    pub fn trust(&self, server: Server) -> Result<Server> {
        let Some(pem) = &self.authorities else { return Ok(server) };
        server.trusting_pem(pem).ok_or(Error::Invitation("its certificate is damaged"))
    }
}

/// Decodes an invitation string. It ignores white space and quotes, which pasting often adds.
impl FromStr for Invite {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.len() > MAX_BYTES {
            return Err(Error::Invitation("it is far too long"));
        }
        let text = Secret::from(text);
        let text = text.expose().trim_matches(|c| "\"'`<>“”‘’.".contains(c));
        let encoded = text.strip_prefix(PREFIX).ok_or_else(|| {
            Error::Invitation(match text.get(..4) {
                None if text.is_empty() => "it is empty",
                Some("kfi_") => {
                    "it is only a secret: ask for the string from `keyfold campaign invite`"
                }
                Some("kfc_") => "it is a credential, which a client should not have",
                _ if text.starts_with("kfj") => "it needs a newer release of Keyfold",
                _ => "it does not start with kfj1_",
            })
        })?;
        // The parsers' errors are dropped, because they may quote the secret.
        let json = BASE64_URL_SAFE_NO_PAD.decode(encoded.trim_end_matches('=')).ok();
        json.and_then(|json| serde_json::from_slice(&Zeroizing::new(json)).ok())
            .ok_or(Error::Invitation("it is cut short or damaged: copy it again, whole"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From Python's `base64.urlsafe_b64encode`.
    const VERSION_1: &str = "kfj1_eyJ1cmwiOiJodHRwczovL2tleWZvbGQuZXhhbXBsZSIsImNhbXBhaWduIjoiMDAwMDAwMDAtMDAwMC0wMDAwLTAwMDAtMDAwMDAwMDAwMDA3Iiwic2VjcmV0Ijoia2ZpX2h1bnRlcjIifQ";

    #[test]
    fn version_1_opens_however_it_is_pasted() {
        let (start, end) = VERSION_1.split_at(40);
        for text in [VERSION_1, &format!(" \"{start}\r\n  \u{200b}{end}\"\n")] {
            let invite: Invite = text.parse().unwrap();
            assert_eq!(invite.server().unwrap().url(), "https://keyfold.example");
            assert_eq!((invite.campaign.0.as_u128(), invite.secret.expose()), (7, "kfi_hunter2"));
            assert_eq!(invite.encode().expose(), VERSION_1);
            assert!(!format!("{invite:?}").contains("hunter2"));
        }
    }

    #[test]
    fn a_bad_one_is_explained_without_being_repeated() {
        for (text, cause) in [
            (" ", "empty"),
            ("kfi_hunter2", "only a secret"),
            ("kfc_hunter2", "a credential"),
            ("kfj2_hunter2", "newer release"),
            ("hunter2", "does not start"),
            (&"hunter2".repeat(9999), "too long"),
        ] {
            let message = text.parse::<Invite>().unwrap_err().to_string();
            assert!(message.contains(cause) && !message.contains("hunter2"), "{message}");
        }
        for end in PREFIX.len()..VERSION_1.len() {
            assert!(VERSION_1[..end].parse::<Invite>().unwrap_err().to_string().contains("cut"));
        }
    }

    #[test]
    fn it_cannot_talk_a_client_into_plain_http() {
        let server = Server::allowing_insecure_http("http://keyfold.example").unwrap();
        let invite = Invite::new(&server, CampaignId(uuid::Uuid::nil()), "secret".into());
        assert!(matches!(invite.server(), Err(Error::Url(_))));
    }
}
