//! `keyfold campaign`: lists campaigns, and changes their state and their members.

use std::path::Path;

use anyhow::Result;
use clap::{Args, Subcommand};
use keyfold_sdk::{Admin, Campaign, CampaignState, Identity, Pins};
use serde_json::json;

use super::args::{CampaignArg, Confirmation};
use super::clients;
use super::create::Create;
use super::invite::Invite;
use super::status::{ROUND_COLUMNS, inspect, row};
use super::update::Update;
use crate::output::{Output, note, or_dash, time};

/// The subcommands of `keyfold campaign`.
#[derive(Subcommand)]
pub(crate) enum Campaigns {
    /// Create a campaign with its initial model
    Create(Box<Create>),
    /// Print an invitation: one string with all that a client needs
    Invite(Invite),
    /// List the campaigns
    List,
    /// Show a campaign, and what it is waiting for
    Inspect(CampaignArg),
    /// Change a campaign's timeouts, the size of its roster or its settings
    Update(Update),
    /// List a campaign's rounds
    Rounds(CampaignArg),
    /// Start a draft, or let a paused campaign carry on
    Start(CampaignArg),
    /// Run a paused, stopped or completed campaign for more rounds
    Resume {
        #[command(flatten)]
        named: CampaignArg,
        /// Publish at most this many more [default: no limit]
        #[arg(long, value_name = "N")]
        rounds: Option<u32>,
    },
    /// Let the open round finish, and open no other
    Pause(CampaignArg),
    /// End a campaign and send its clients home. Its models stay
    Stop(CampaignArg),
    /// List the clients that may take part
    Members(CampaignArg),
    /// Let clients take part in a campaign whose membership is listed
    Admit(Members),
    /// Take clients off a campaign's list. They are out by the next round
    Expel(Members),
    /// Let a client that was suspended for spoiling sums take part again
    Readmit {
        #[command(flatten)]
        named: CampaignArg,
        /// The client's id, name or identity
        client: String,
    },
    /// Delete a campaign for good, with its models
    Delete {
        #[command(flatten)]
        named: CampaignArg,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

/// The arguments of `keyfold campaign admit` and `expel`: a campaign and some clients.
#[derive(Args)]
pub(crate) struct Members {
    #[command(flatten)]
    named: CampaignArg,
    /// Each one's id, name or identity. An identity need not have enrolled yet. `admit` also takes pin files
    #[arg(required = true)]
    clients: Vec<String>,
}

impl Members {
    /// Admits or expels the clients, and prints the campaign's members.
    async fn set(self, admitted: bool, admin: &Admin, output: Output) -> Result<()> {
        let (id, known) = (self.named.find(admin).await?.id, admin.clients().await?);
        let (mut enrolled, mut expected) = (Vec::new(), Vec::<Identity>::new());
        let mut files = Vec::new();
        for wanted in &self.clients {
            match (clients::find(&known, wanted), wanted.parse()) {
                (Err(_), Ok(identity)) => expected.push(identity),
                (Err(_), _) if admitted && Path::new(wanted).is_file() => {
                    files.push(Pins::load(wanted)?)
                }
                (client, _) => enrolled.push(client?),
            }
        }
        for client in enrolled {
            if admitted { admin.admit(id, client).await? } else { admin.expel(id, client).await? }
        }
        for pins in files {
            admin.admit_all(id, &pins).await?;
        }
        for identity in expected {
            if admitted {
                admin.admit_identity(id, identity, None).await?;
                note(format_args!("Identity {identity} will be a member once it enrols."));
            } else {
                admin.expel_identity(id, identity).await?;
            }
        }
        clients::list(&admin.members(id).await?, output)
    }
}

impl Campaigns {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        let campaign = match self {
            Self::Create(create) => create.run(admin).await?,
            Self::Invite(invite) => return invite.run(admin, output).await,
            Self::Update(update) => {
                let campaign = update.run(admin).await?;
                note("A timeout counts from the next phase, and the rest from the next round.");
                campaign
            }
            Self::Start(named) => admin.start(named.find(admin).await?.id).await?,
            Self::Resume { named, rounds } => {
                let campaign = admin.resume(named.find(admin).await?.id, rounds).await?;
                if campaign.progress.rounds_left.is_none() {
                    note("Its rounds have no limit. For one, pause it and resume with --rounds.");
                }
                campaign
            }
            Self::Pause(named) => admin.pause(named.find(admin).await?.id).await?,
            Self::Stop(named) => admin.stop(named.find(admin).await?.id).await?,
            Self::Admit(members) => return members.set(true, admin, output).await,
            Self::Expel(members) => return members.set(false, admin, output).await,
            Self::Readmit { named, client } => {
                let id = clients::find(&admin.clients().await?, &client)?;
                admin.readmit(named.find(admin).await?.id, id).await?;
                let text =
                    format_args!("Client {id} is not suspended. Its site can start it again");
                return output.print(&json!({ "readmitted": id }), text);
            }
            Self::Members(named) => {
                return clients::list(&admin.members(named.find(admin).await?.id).await?, output);
            }
            Self::Delete { named, confirmation } => {
                let Campaign { id, spec, .. } = named.find(admin).await?;
                confirmation.require(&format!("campaign {:?} and all its models", spec.name))?;
                admin.delete_campaign(id).await?;
                return output
                    .print(&json!({ "deleted": id }), format_args!("Deleted campaign {id}"));
            }
            Self::List => {
                return output.list(
                    &admin.campaigns().await?,
                    ["ID", "NAME", "STATE", "MODEL", "CREATED"],
                    |it| {
                        [
                            it.id.to_string(),
                            it.spec.name.clone(),
                            it.state.to_string(),
                            or_dash(it.model_version),
                            time(it.created_at),
                        ]
                    },
                );
            }
            Self::Inspect(named) => return inspect(admin, &named.find(admin).await?, output).await,
            Self::Rounds(named) => {
                let rounds = admin.rounds(named.find(admin).await?.id).await?;
                return output.list(&rounds, ROUND_COLUMNS, row);
            }
        };
        let Campaign { id, spec, state, .. } = &campaign;
        let article = if *state == CampaignState::Draft { "a " } else { "" };
        output.print(&campaign, format_args!("Campaign {} ({id}) is {article}{state}", spec.name))
    }
}
