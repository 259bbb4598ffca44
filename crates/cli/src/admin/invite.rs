//! `keyfold campaign invite`: prints the string with which clients join a campaign.

use anyhow::Result;
use clap::Args;
use keyfold_sdk::{Admin, InviteOptions, Membership, Server};
use serde_json::json;

use super::args::CampaignArg;
use super::clients::{InvitationLimits, note_created};
use crate::output::{Output, note};

/// The flags of `keyfold campaign invite`.
#[derive(Args)]
pub(crate) struct Invite {
    #[command(flatten)]
    named: CampaignArg,
    #[command(flatten)]
    limits: InvitationLimits,
    /// Keep its clients out of the tenant's other campaigns
    #[arg(long)]
    campaign_only: bool,
    /// The URL by which clients reach the deployment [default: the one that this command uses]
    #[arg(long, value_name = "URL")]
    public_url: Option<String>,
    /// Leave out this command's private authority, for a URL with an ordinary certificate
    #[arg(long, requires = "public_url")]
    public_certificate: bool,
}

impl Invite {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        let public = self.public_url.as_deref().map(Server::allowing_insecure_http).transpose()?;
        let campaign = self.named.find(admin).await?;
        let mut options = InviteOptions::new(self.limits.uses, self.limits.lifetime);
        options.campaign_only = self.campaign_only;
        options.public_url.clone_from(&self.public_url);
        options.public_certificate = self.public_certificate;
        let (invitation, invite) = admin.invite(&campaign, &options).await?;

        note_created(invitation.id);
        if self.public_url.is_some() && invite.authorities.is_some() {
            note(
                "Clients will trust only your private authority. Otherwise, add --public-certificate.",
            );
        }
        if public.as_ref().unwrap_or(admin.server()).is_local() {
            note(format_args!("It names {}, so it works only on this machine.", invite.url));
        }
        if campaign.spec.membership == Membership::Listed {
            note("A client that is not on the list waits for `keyfold campaign admit`.");
        } else if !self.campaign_only {
            note(
                "Its clients can also join the tenant's other campaigns that have no list. To prevent that, add --campaign-only.",
            );
        }
        let text = invite.encode();
        let result = json!({"invitation": text, "id": invitation.id, "url": invite.url});
        output.print(&result, text.expose())
    }
}
