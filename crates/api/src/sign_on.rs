//! Single sign-on: a tenant's OpenID Connect provider, and the two steps of signing in through it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Problem, Role, Secret, check_name, check_range};

const HOUR_MS: u64 = 3_600_000;
const MAX_LIST_ITEMS: usize = 100;
const MAX_TEXT_BYTES: usize = 1000;

/// The OpenID Connect provider through which a tenant's administrators and viewers sign in.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct IdentityProvider {
    /// The provider's issuer URL, exactly as its tokens give it. The operator must have allowed it.
    #[schema(min_length = 1, max_length = 1000)]
    pub issuer: String,
    /// The id under which the provider knows Keyfold.
    #[schema(min_length = 1, max_length = 1000)]
    pub client_id: String,
    /// The secret that goes with `client_id`, if the provider gave one. No reply has it. Without it,
    /// the stored secret is kept as long as `issuer` and `client_id` stay the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_secret: Option<Secret>,
    /// In a reply, whether a secret is stored. In a request it is ignored.
    #[serde(default)]
    pub has_client_secret: bool,
    /// The scopes to ask for, beside `openid`. The default is `profile` and `email`.
    #[serde(default = "default_scopes")]
    #[schema(max_items = 100)]
    pub scopes: Vec<String>,
    /// The claim that lists a person's groups. The default is `groups`.
    #[serde(default = "default_groups_claim")]
    pub groups_claim: String,
    /// The groups whose members are administrators.
    #[serde(default)]
    #[schema(max_items = 100)]
    pub admin_groups: Vec<String>,
    /// The groups whose members are viewers, unless they are administrators.
    #[serde(default)]
    #[schema(max_items = 100)]
    pub viewer_groups: Vec<String>,
    /// How long a person stays signed in, from a second to a week. The default is eight hours.
    #[serde(default = "default_lifetime_ms")]
    #[schema(minimum = 1000, maximum = 604_800_000)]
    pub lifetime_ms: u64,
}

fn default_scopes() -> Vec<String> {
    vec!["profile".into(), "email".into()]
}

fn default_groups_claim() -> String {
    "groups".into()
}

fn default_lifetime_ms() -> u64 {
    8 * HOUR_MS
}

impl IdentityProvider {
    /// A provider with the default settings. Add at least one group before you use it.
    pub fn new(issuer: &str, client_id: &str) -> Self {
        Self {
            issuer: issuer.into(),
            client_id: client_id.into(),
            client_secret: None,
            has_client_secret: false,
            scopes: default_scopes(),
            groups_claim: default_groups_claim(),
            admin_groups: Vec::new(),
            viewer_groups: Vec::new(),
            lifetime_ms: default_lifetime_ms(),
        }
    }

    /// Checks the rules that need no request to the provider.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Problem> {
        check_text("issuer", &self.issuer)?;
        if !self.issuer.starts_with("http") || self.issuer.contains("/.well-known/") {
            let rule = "must start with https://, and stop before /.well-known/";
            return Err(Problem::invalid("issuer", rule));
        }
        check_text("client_id", &self.client_id)?;
        check_text("client_secret", self.client_secret.as_ref().map_or("-", Secret::expose))?;
        check_name("groups_claim", &self.groups_claim)?;
        check_range("lifetime_ms", self.lifetime_ms, 1000..=7 * 24 * HOUR_MS)?;
        for (field, list) in [
            ("scopes", &self.scopes),
            ("admin_groups", &self.admin_groups),
            ("viewer_groups", &self.viewer_groups),
        ] {
            if list.len() > MAX_LIST_ITEMS {
                return Err(Problem::invalid(field, format!("must have at most {MAX_LIST_ITEMS}")));
            }
            list.iter().try_for_each(|item| check_text(field, item))?;
        }
        if self.admin_groups.is_empty() && self.viewer_groups.is_empty() {
            let rule = "name a group of administrators or of viewers, or nobody could sign in";
            return Err(Problem::invalid("admin_groups", rule));
        }
        Ok(())
    }

    /// The role of a person who is in these groups. Names must match exactly.
    #[doc(hidden)]
    pub fn role_of(&self, groups: &[String]) -> Option<Role> {
        [(Role::Admin, &self.admin_groups), (Role::Viewer, &self.viewer_groups)]
            .into_iter()
            .find(|(_, listed)| listed.iter().any(|group| groups.contains(group)))
            .map(|(role, _)| role)
    }
}

fn check_text(field: &str, text: &str) -> Result<(), Problem> {
    if !(1..=MAX_TEXT_BYTES).contains(&text.len()) || text.chars().any(char::is_control) {
        let rule = format!("must have from 1 to {MAX_TEXT_BYTES} bytes, and no control character");
        return Err(Problem::invalid(field, rule));
    }
    Ok(())
}

/// Someone who has signed in through an identity provider.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Person {
    /// What the provider calls them. Some providers let people choose this.
    pub name: String,
    /// The provider's issuer URL.
    pub issuer: String,
    /// The provider's id for them, which never changes and is never given to anyone else.
    pub subject: String,
}

/// A request to start signing in through a tenant's identity provider.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NewSignOn {
    /// The tenant's name or id.
    #[schema(min_length = 1, max_length = 100)]
    pub tenant: String,
    /// Where the provider sends the browser afterwards, without a query. Keyfold adds `?tenant=ID`,
    /// and the provider must know the result as a redirect URI.
    #[schema(max_length = 1000)]
    pub return_url: String,
}

/// A sign-on that has started. It must be completed within ten minutes.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct SignOn {
    /// The provider's page to open in a browser.
    pub authorization_url: String,
    /// The secret that completes this sign-on. Without it, the provider's code is of no use.
    pub ticket: Secret,
}

/// A request to complete a sign-on.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct SignOnCompletion {
    /// The ticket from the start of the sign-on.
    pub ticket: Secret,
    /// The whole address to which the provider sent the browser.
    pub response_url: Secret,
}
