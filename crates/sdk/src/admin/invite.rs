//! Invites clients to a campaign.

use std::time::Duration;

use keyfold_api::{Campaign, Invitation, IssuedInvitation, NewInvitation, URL_HEADER};

use super::{Admin, milliseconds};
use crate::{Invite, Result, Server};

/// The terms of an invitation to a campaign.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct InviteOptions {
    /// How many clients may enrol with it.
    pub uses: u32,
    /// How long it can be used for.
    pub lifetime: Duration,
    /// Whether its clients are kept out of the tenant's other campaigns that have no list.
    pub campaign_only: bool,
    /// The URL by which clients reach the deployment, if it is not the administrator's.
    pub public_url: Option<String>,
    /// Whether to leave out the administrator's private certificate authority.
    pub public_certificate: bool,
}

impl InviteOptions {
    /// For `uses` clients of the whole tenant, within `lifetime`.
    pub fn new(uses: u32, lifetime: Duration) -> Self {
        Self { uses, lifetime, campaign_only: false, public_url: None, public_certificate: false }
    }
}

impl Admin {
    /// Creates an invitation to a campaign. Returns its record, and all that a client needs to join.
    pub async fn invite(
        &self,
        campaign: &Campaign,
        options: &InviteOptions,
    ) -> Result<(Invitation, Invite)> {
        let public =
            options.public_url.as_deref().map(Server::allowing_insecure_http).transpose()?;
        let url = public.as_ref().unwrap_or(self.server()).url();
        let new = NewInvitation {
            uses: options.uses,
            lifetime_ms: milliseconds(options.lifetime),
            campaign: options.campaign_only.then_some(campaign.id),
        };
        let request = self.creation("invitations").header(URL_HEADER, url).json(&new);
        let issued: IssuedInvitation = self.0.call(request).await?;

        let mut invite = Invite::to(self.server(), campaign, issued.secret);
        invite.url = url.into();
        invite.authorities.take_if(|_| options.public_certificate);
        Ok((issued.invitation, invite))
    }
}
