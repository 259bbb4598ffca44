//! Exposes the SDK's `Admin` to Python, with arguments and results in JSON.

use std::path::PathBuf;
use std::time::Duration;

use keyfold_campaign_file::{CampaignFile, Format};
use keyfold_config::Target;
use keyfold_sdk::{
    Amounts, CampaignChange, CampaignId, CampaignSpec, ClientId, CredentialId, Identity,
    InvitationId, InviteOptions, NewCredential, NewQuestion, Pins, QuestionId, Server, StudyResult,
    TenantId,
};
use pyo3::prelude::*;

use crate::error::{PythonError, Result};
use crate::model::Model;
use crate::waiting::wait;

/// The arguments of Python's `Admin`, which override the environment and the saved profiles.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct LoginOptions {
    url: Option<String>,
    credential: Option<String>,
    profile: Option<String>,
    ca_file: Option<PathBuf>,
    allow_insecure_http: bool,
    patience_ms: Option<u64>,
}

/// An administrator's connection to a deployment, which Python's `Admin` class wraps.
#[pyclass(module = "keyfold._native", frozen)]
pub(crate) struct Admin(keyfold_sdk::Admin);

#[pymethods]
impl Admin {
    #[new]
    fn new(login: LoginOptions) -> Result<Self> {
        let mut target = Target::from_env()?;
        target.url = login.url.or(target.url);
        target.profile = login.profile.or(target.profile.filter(|_| login.credential.is_none()));
        target.trust.allow_insecure_http |= login.allow_insecure_http;
        target.trust.ca_file = login.ca_file.or(target.trust.ca_file);
        let (server, credential) = target.login(login.credential.map(Into::into))?;
        let patience = login.patience_ms.map(Duration::from_millis);
        Ok(Self(keyfold_sdk::Admin::new(
            patience.into_iter().fold(server, Server::patience),
            credential,
        )))
    }

    fn url(&self) -> &str {
        self.0.server().url()
    }

    /// Calls the SDK's method of this name. `arguments` is a JSON object, and the result is JSON.
    fn call(&self, py: Python<'_>, method: &str, arguments: &str) -> Result<String> {
        macro_rules! dispatch {
            ($($name:ident($($argument:ident: $type:ty),*) => ($($passed:expr),*);)*) => {
                match method {
                    $(stringify!($name) => {
                        #[derive(serde::Deserialize)]
                        struct Arguments { $($argument: $type),* }
                        let Arguments { $($argument),* } = serde_json::from_str(arguments)?;
                        Ok(serde_json::to_string(&wait(py, self.0.$name($($passed),*))??)?)
                    })*
                    _ => Err(PythonError::setting(format_args!("there is no method {method}"))),
                }
            };
        }
        dispatch! {
            own_tenant() => ();
            create_tenant(name: String) => (&name);
            tenants() => ();
            tenant(id: TenantId) => (id);
            usage(id: TenantId) => (id);
            set_quotas(id: TenantId, quotas: Amounts) => (id, quotas);
            delete_tenant(id: TenantId) => (id);
            rotate_token_key(overlap: Millis) => (overlap.into());
            audit(after: u64) => (after);
            create_credential(tenant: TenantId, new: NewCredential) => (tenant, new);
            credentials(tenant: TenantId) => (tenant);
            rotate_credential(tenant: TenantId, id: CredentialId, overlap: Millis) => (tenant, id, overlap.into());
            revoke_credential(tenant: TenantId, id: CredentialId) => (tenant, id);
            invitations() => ();
            revoke_invitation(id: InvitationId) => (id);
            clients() => ();
            revoke_client(id: ClientId) => (id);
            create_campaign(spec: Box<CampaignSpec>) => (&spec);
            update_campaign(id: CampaignId, change: CampaignChange) => (id, &change);
            campaigns() => ();
            campaign(id: CampaignId) => (id);
            campaign_named(name: String) => (&name);
            activity(id: CampaignId) => (id);
            start(id: CampaignId) => (id);
            resume(id: CampaignId, rounds: Option<u32>) => (id, rounds);
            pause(id: CampaignId) => (id);
            stop(id: CampaignId) => (id);
            delete_campaign(id: CampaignId) => (id);
            members(id: CampaignId) => (id);
            admit(id: CampaignId, client: ClientId) => (id, client);
            expel(id: CampaignId, client: ClientId) => (id, client);
            readmit(id: CampaignId, client: ClientId) => (id, client);
            admit_identity(id: CampaignId, identity: Identity) => (id, identity, None);
            admit_all(id: CampaignId, pin_file: PathBuf) => (id, &Pins::load(pin_file)?);
            expel_identity(id: CampaignId, identity: Identity) => (id, identity);
            rounds_after(id: CampaignId, after: u64) => (id, after);
            evaluations(id: CampaignId) => (id);
            ask(id: CampaignId, question: NewQuestion) => (id, &question);
            question(id: CampaignId, question: QuestionId, wait: Millis) => (id, question, wait.into());
            withdraw_question(id: CampaignId, question: QuestionId) => (id, question);
            publish_result(id: CampaignId, result: StudyResult) => (id, &result);
            models(id: CampaignId) => (id);
            keep_models(id: CampaignId, count: Option<u32>) => (id, count);
            revert_model(id: CampaignId, version: u64) => (id, version);
            upload_model_file(id: CampaignId, path: PathBuf) => (id, path, |_| ());
            download_model_file(id: CampaignId, version: u64, path: PathBuf) => (id, version, path, |_| ());
        }
    }

    /// Parses a campaign's terms from JSON by the rules of a campaign file. Returns them in the
    /// REST API's form, with the number of models to keep.
    #[staticmethod]
    fn read_terms(terms: &str) -> Result<(String, Option<u32>)> {
        let cause = |error: keyfold_campaign_file::Error| PythonError::setting(error.cause);
        let file = CampaignFile::parse(terms.as_bytes(), Format::Json).map_err(cause)?;
        Ok((serde_json::to_string(&file.finish(|_| ()).map_err(cause)?)?, file.keep_models))
    }

    /// Parses a duration by the rules of a campaign file, and returns its milliseconds.
    #[staticmethod]
    fn read_duration(text: &str) -> Result<u128> {
        Ok(keyfold_campaign_file::duration(text).map_err(PythonError::setting)?.as_millis())
    }

    fn upload_model(&self, py: Python<'_>, campaign: &str, model: &Model) -> Result<()> {
        wait(py, self.0.upload_model(id(campaign)?, &model.0))??;
        Ok(())
    }

    fn download_model(&self, py: Python<'_>, campaign: &str, version: u64) -> Result<Model> {
        Ok(Model(wait(py, self.0.download_model(id(campaign)?, version))??))
    }

    fn invite(&self, py: Python<'_>, campaign: &str, terms: InviteTerms) -> Result<String> {
        let mut options = InviteOptions::new(terms.uses, Millis(terms.lifetime_ms).into());
        options.campaign_only = terms.campaign_only;
        options.public_url = terms.public_url;
        options.public_certificate = terms.public_certificate;
        let campaign = wait(py, self.0.campaign(id(campaign)?))??;
        Ok(wait(py, self.0.invite(&campaign, &options))??.1.encode().expose().into())
    }
}

/// The arguments of Python's `Admin.invite`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct InviteTerms {
    uses: u32,
    lifetime_ms: u64,
    campaign_only: bool,
    public_url: Option<String>,
    public_certificate: bool,
}

/// A duration as Python sends it, in whole milliseconds.
#[derive(serde::Deserialize)]
struct Millis(u64);

impl From<Millis> for Duration {
    fn from(Millis(milliseconds): Millis) -> Self {
        Self::from_millis(milliseconds)
    }
}

fn id(campaign: &str) -> Result<CampaignId> {
    campaign.parse().map_err(PythonError::setting)
}
