//! `keyfold campaign invite`: prints the string with which clients join a campaign.

use anyhow::Result;
use clap::Args;
use keyfold_sdk::{Admin, Membership, Server};
use serde_json::json;

use super::args::CampaignArg;
use super::clients::InvitationLimits;
use crate::output::{Output, note};

/// The flags of `keyfold campaign invite`.
#[derive(Args)]
pub(crate) struct Invite {
    #[command(flatten)]
    named: CampaignArg,
    #[command(flatten)]
    limits: InvitationLimits,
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
        let public = public.as_ref().unwrap_or(admin.server());
        let campaign = self.named.find(admin).await?;
        let issued = self.limits.issue(admin).await?;
        let mut invite = keyfold_sdk::Invite::to(admin.server(), &campaign, issued.secret);
        invite.url = public.url().into();
        invite.authorities.take_if(|_| self.public_certificate);

        if self.public_url.is_some() && invite.authorities.is_some() {
            note(
                "Clients will trust only your private authority. Otherwise, add --public-certificate.",
            );
        }
        if public.is_local() {
            note(format_args!("It names {}, so it works only on this machine.", invite.url));
        }
        if campaign.spec.membership == Membership::Listed {
            note("A client that is not on the list waits for `keyfold campaign admit`.");
        } else {
            note("Its clients can also join the tenant's other campaigns that have no list.");
        }
        let text = invite.encode();
        let result = json!({"invitation": text, "id": issued.invitation.id, "url": invite.url});
        output.print(&result, text.expose())
    }
}
