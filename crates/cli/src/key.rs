//! `keyfold key`: shows and replaces a client's keys and its list, and lists its peers' identities.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use keyfold_config::{Target, secrets};
use keyfold_sdk::{CampaignId, Invite, KeyFile, Participant, Pins, Secret, Server};
use serde_json::json;

use crate::output::{Output, note};
use crate::target::TargetFlags;

const INVITATION: &str = "KEYFOLD_INVITATION";

/// The subcommands of `keyfold key`.
#[derive(Subcommand)]
pub(crate) enum Command {
    /// Print this client's identity, as a line for its peers' pin files
    Show {
        /// This client's keys, which are created if the file is missing
        key_file: PathBuf,
        /// A note for the line, such as the client's name
        #[arg(long, default_value = "", hide_default_value = true)]
        name: String,
    },
    /// Replace an enrolled client's keys, in its file and at the server
    Rotate {
        key_file: PathBuf,
        #[command(flatten)]
        target: TargetFlags,
    },
    /// Print a pin file of a campaign's clients, by the server's word
    Peers(ClientFlags),
    /// Print a pin file's fingerprint, to compare with the peers' own
    Fingerprint { pin_file: PathBuf },
    /// Print the list of sites with which this one answers questions and evaluations
    List {
        key_file: PathBuf,
        /// Replace the list by the identities in this pin file, and this site's own
        #[arg(long, value_name = "PIN_FILE")]
        set: Option<PathBuf>,
    },
}

/// A client, and the campaign that it is in.
#[derive(Args)]
#[command(after_help = "The invitation comes from KEYFOLD_INVITATION, or from the file in \
                        KEYFOLD_INVITATION_FILE. An enrolled client can do without, given --campaign.")]
/// The flags that identify a client: its keys, its name, and the campaign that it joins.
pub(crate) struct ClientFlags {
    /// The campaign's id [default: the invitation's]
    #[arg(long, value_name = "ID")]
    campaign: Option<CampaignId>,
    /// This client's keys, which are created if the file is missing
    #[arg(long, value_name = "FILE")]
    key_file: PathBuf,
    /// The name to enrol under, which the tenant and the peers see
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    target: TargetFlags,
}

impl Command {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        match self {
            Self::Show { key_file, name } => show(&open(&key_file)?, name, output),
            Self::Rotate { key_file, target } => {
                let keys = KeyFile::rotate(own_deployment(&target.target())?, key_file).await?;
                note(
                    "Restart this client, and give its new identity to the peers that pin or list it.",
                );
                show(&keys, String::new(), output)
            }
            Self::Peers(client) => {
                let pins = client.participant()?.peers().await?;
                note("This is the server's word. Have each peer confirm its own line.");
                output.print(&summary(&pins), pins.to_string().trim_end())
            }
            Self::Fingerprint { pin_file } => {
                let pins = Pins::load(pin_file)?;
                note(format_args!("The file has {} identities.", pins.identities().len()));
                output.print(&summary(&pins), pins.fingerprint())
            }
            Self::List { key_file, set } => list(&KeyFile::existing(key_file)?, set, output),
        }
    }
}

impl ClientFlags {
    /// Builds the client. Its invitation is either a whole one, which names the deployment and the
    /// campaign, or a bare secret that starts with `kfi_`.
    pub(crate) fn participant(self) -> Result<Participant> {
        let target = self.target.target();
        let (server, campaign, secret) = match secrets::optional_from_env::<Secret>(INVITATION)? {
            Some(text) if self.campaign.is_none() || !text.expose().starts_with("kfi_") => {
                let (server, invite) = invited(&target, &text)?;
                (server, self.campaign.or(Some(invite.campaign)), Some(invite.secret))
            }
            secret => (own_deployment(&target)?, self.campaign, secret),
        };
        let campaign =
            campaign.context("put an invitation in KEYFOLD_INVITATION, or pass --campaign")?;
        let participant = Participant::new(server, campaign, open(&self.key_file)?);
        let participant = secret.into_iter().fold(participant, Participant::invitation);
        Ok(self.name.into_iter().fold(participant, Participant::name))
    }
}

/// Parses an invitation, and returns it with its deployment. It refuses another URL in the flags or
/// the environment, so that the invitation's secret is never sent there.
fn invited(target: &Target, text: &Secret) -> Result<(Server, Invite)> {
    let invite: Invite = text.expose().parse().context(INVITATION)?;
    ensure!(
        target.url.as_ref().is_none_or(|url| url.trim().trim_end_matches('/') == invite.url),
        "the invitation is for {}: drop --url and KEYFOLD_URL",
        invite.url
    );
    Ok((target.trust.invited(&invite)?, invite))
}

/// The deployment that this client belongs to, which the user must name. The current profile is no
/// default: it may be for another deployment, and a client must sign in only to its own.
fn own_deployment(target: &Target) -> Result<Server> {
    match secrets::optional_from_env::<Secret>(INVITATION)? {
        Some(text) if !text.expose().starts_with("kfi_") => Ok(invited(target, &text)?.0),
        _ if target.url.is_some() || target.profile.is_some() => target.server(),
        _ => bail!("name this client's deployment, with --url or its invitation in {INVITATION}"),
    }
}

/// Opens or creates a key file. It says when the keys are new, because a mistyped path would
/// otherwise make a new client without notice.
fn open(path: &Path) -> Result<KeyFile> {
    let existed = path.exists();
    let keys = KeyFile::open(path)?;
    if !existed {
        note(format_args!("Created new keys in {}.", path.display()));
    }
    Ok(keys)
}

fn show(keys: &KeyFile, note: String, output: Output) -> Result<()> {
    let line = Pins::from_iter([(keys.identity(), note)]).to_string();
    output.print(&json!({ "identity": keys.identity() }), line.trim_end())
}

/// Shows a site's list, after replacing it by the pin file `set` if there is one.
fn list(keys: &KeyFile, set: Option<PathBuf>, output: Output) -> Result<()> {
    if let Some(pin_file) = set {
        keys.set_list(&Pins::load(pin_file)?)?;
        note(
            "warning: totals over this list, less any over an earlier one, expose each site that joined or left.",
        );
    }
    let list = keys.list()?.context(
        "this site has no list yet: it takes the first that it meets, or one from --set",
    )?;
    note(format_args!(
        "The list has {} sites, and the fingerprint {}.",
        list.identities().len(),
        list.fingerprint()
    ));
    output.print(&summary(&list), list.to_string().trim_end())
}

fn summary(pins: &Pins) -> serde_json::Value {
    json!({"identities": Vec::from_iter(pins.identities()), "fingerprint": pins.fingerprint()})
}
