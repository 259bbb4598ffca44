//! Builds an SDK participant from the arguments of `keyfold.join`.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::Duration;

use keyfold_config::{PolicyOptions, Target, config_folder, open_ledger, secrets};
use keyfold_sdk::{Digest, Event, Invite, KeyFile, Participant, Phase, Server};
use pyo3::prelude::*;
use serde_json::json;

use crate::error::{PythonError, Result};

/// The arguments of `keyfold.join` that identify the client and its deployment.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct JoinOptions {
    invitation: Option<String>,
    name: Option<String>,
    key_file: Option<PathBuf>,
    /// Keys that are only in memory, in place of the default key file.
    temporary: Option<Py<TemporaryKeys>>,
    ca_file: Option<PathBuf>,
    allow_insecure_http: bool,
    patience_ms: Option<u64>,
}

/// A simulated client's keys. Python holds them, so that they outlast one loop over the rounds.
#[pyclass(module = "keyfold._native", frozen)]
pub(crate) struct TemporaryKeys(KeyFile);

#[pymethods]
impl TemporaryKeys {
    #[new]
    fn new() -> Self {
        Self(KeyFile::temporary())
    }
}

/// The policy arguments of `keyfold.join`, which fill in [`PolicyOptions`].
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct PolicyArguments {
    strict: bool,
    pin: Option<PathBuf>,
    min_cohort: u32,
    colluders: u32,
    equal_weights: bool,
    min_range: f64,
    min_precision: u32,
    min_key_holders: u32,
    min_protocol: u32,
    ledger: Option<PathBuf>,
    round_time_ms: Option<u64>,
    /// Whether the client is in a simulation, whose data is not the site's.
    is_simulated: bool,
}

impl PolicyArguments {
    /// Gives a participant its site's ledger, if there is one, and any fixed time for its rounds.
    pub(crate) fn set_privacy(&self, participant: Participant) -> Result<Participant> {
        let ledger = match &self.ledger {
            None if self.is_simulated => None,
            named => open_ledger(named.clone())?,
        };
        let participant = ledger.into_iter().fold(participant, Participant::ledger);
        Ok(self
            .round_time_ms
            .map(Duration::from_millis)
            .into_iter()
            .fold(participant, Participant::round_time))
    }

    pub(crate) fn build(&self) -> Result<keyfold_sdk::Policy> {
        let options = PolicyOptions {
            strict: self.strict,
            pin: self.pin.clone(),
            min_cohort: self.min_cohort,
            colluders: self.colluders,
            equal_weights: self.equal_weights,
            min_range: self.min_range,
            min_precision: self.min_precision,
            min_key_holders: self.min_key_holders,
            min_protocol: self.min_protocol,
        };
        Ok(options.policy()?)
    }
}

impl JoinOptions {
    /// The participant, and its deployment's URL. `pins` says whether its policy pins peers.
    /// Its events are logged, and passed to `listen`.
    pub(crate) fn participant(
        self,
        pins: bool,
        mut listen: impl FnMut(&Event) + Send + 'static,
    ) -> Result<(Participant, String)> {
        let invite: Invite = match &self.invitation {
            Some(text) => text.parse()?,
            None => secrets::optional_from_env("KEYFOLD_INVITATION")?.ok_or_else(|| {
                PythonError::setting("there is no invitation: pass one, or set KEYFOLD_INVITATION")
            })?,
        };
        let mut trust = Target::from_env()?.trust;
        trust.allow_insecure_http |= self.allow_insecure_http;
        trust.ca_file = self.ca_file.clone().or(trust.ca_file);
        let patience = self.patience_ms.map(Duration::from_millis);
        let server = patience.into_iter().fold(trust.invited(&invite)?, Server::patience);

        let participant = Participant::new(server, invite.campaign, self.keys(&invite, pins)?);
        let label = self.name.as_ref().map_or(String::new(), |name| format!("{name}: "));
        let participant = self.name.into_iter().fold(participant, Participant::name);
        let participant = participant.invitation(invite.secret).on_event(move |event| {
            log(&label, event);
            listen(event);
            ControlFlow::Continue(())
        });
        Ok((participant, invite.url))
    }

    fn keys(&self, invite: &Invite, pins: bool) -> Result<KeyFile> {
        let path = match (&self.key_file, &self.temporary) {
            (Some(path), _) => path.clone(),
            (None, Some(keys)) => return Ok(keys.get().0.clone()),
            (None, None) => self.default_key_file(invite)?,
        };
        let keys = open_keys(&path)?;
        if pins && self.key_file.is_none() {
            tracing::warn!(
                target: "keyfold",
                "`pin` was given without `key_file`, so this client's identity is {}, from {}. Peers \
                 that have pinned another will refuse it",
                keys.identity(),
                path.display()
            );
        }
        tracing::info!(target: "keyfold", "Joining {} with the keys in {}", invite.url, path.display());
        Ok(keys)
    }

    /// The key file for this deployment and name, in the user's configuration folder. It is for one
    /// campaign, unless the invitation names a tenant and the campaign has no key file yet.
    fn default_key_file(&self, invite: &Invite) -> Result<PathBuf> {
        let folder = config_folder()?.join("keys");
        let name = self.name.as_deref().unwrap_or("client").chars().take(40);
        let name = String::from_iter(name.map(|c| if c.is_alphanumeric() { c } else { '-' }));
        // The URL counts: if two deployments saw the same keys, one could pose as the client.
        let hash = |scope: String| {
            let owner = json!([invite.url, scope, self.name]).to_string();
            Digest::of(owner.as_bytes()).to_string()[..32].to_owned()
        };
        let named = |hash: String| folder.join(format!("{name}-{hash}.key"));

        let of_campaign = hash(invite.campaign.to_string());
        // The first release named the file by the hash alone.
        let unnamed = folder.join(format!("{of_campaign}.key"));
        let of_campaign = if unnamed.exists() { unnamed } else { named(of_campaign) };
        Ok(match invite.tenant {
            Some(tenant) if !of_campaign.exists() => named(hash(format!("tenant {tenant}"))),
            _ => of_campaign,
        })
    }
}

/// Opens or creates a key file. It warns when the keys are new, because a lost file or a mistyped
/// path would otherwise make a new client without notice.
pub(crate) fn open_keys(path: &Path) -> Result<KeyFile> {
    let existed = path.exists();
    let keys = KeyFile::open(path)?;
    if !existed {
        tracing::warn!(
            target: "keyfold",
            "Created new keys in {}. Keep this file: without it, this client is a new one",
            path.display()
        );
    }
    Ok(keys)
}

/// Logs the events that are worth a line to the user, after the client's `label`.
fn log(label: &str, event: &Event) {
    match event {
        // The SDK has already logged these as warnings.
        Event::SatOut { .. }
        | Event::Waiting { .. }
        | Event::Warning { .. }
        | Event::ListFixed { .. }
        | Event::Private { .. } => {}
        Event::Step { phase, .. } if *phase != Phase::Upload => {}
        Event::RoundOver { void: Some(_), .. } => {
            tracing::warn!(target: "keyfold", "{label}{event}")
        }
        _ => tracing::info!(target: "keyfold", "{label}{event}"),
    }
}
