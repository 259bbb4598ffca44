//! Reads a person's name and groups from what their provider says about them.

use keyfold_api::MAX_NAME_CHARS;
use serde::Serialize;
use serde_json::Value;

use super::tidy;

/// The claims that can name a person, best first. `upn` and `unique_name` are Microsoft's.
const NAME_CLAIMS: [&str; 5] = ["preferred_username", "upn", "unique_name", "name", "email"];

/// The claims of an ID token or of the user info, once they have been verified.
pub(super) struct Claims(Value);

impl Claims {
    pub(super) fn of(verified: &impl Serialize) -> Self {
        Self(serde_json::to_value(verified).unwrap_or_default())
    }

    pub(super) fn name(&self) -> Option<String> {
        let verified = (self.0["email_verified"] == true).then_some("email");
        let names = verified.into_iter().chain(NAME_CLAIMS).filter_map(|it| self.0[it].as_str());
        names.map(|name| tidy(name, MAX_NAME_CHARS)).find(|name| !name.is_empty())
    }

    /// The groups in `claim`, if that is there. Some providers send a single one without a list.
    pub(super) fn groups(&self, claim: &str) -> Option<Vec<String>> {
        // A person may be able to choose these, and so could name themselves after a group.
        let value = self.0.get(claim).filter(|_| !NAME_CLAIMS.contains(&claim))?;
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        Some(items.iter().filter_map(Value::as_str).map(String::from).collect())
    }

    /// Whether the provider has left `claim` out and points elsewhere for it, as some do when a
    /// person is in very many groups.
    pub(super) fn points_elsewhere(&self, claim: &str) -> bool {
        self.0["_claim_names"].get(claim).is_some()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_name_is_the_best_one_given_without_hidden_characters() {
        let name = |claims| Claims(claims).name();
        let email = |verified| json!({"email": "a@b", "email_verified": verified, "upn": "u"});
        assert_eq!(name(email(true)).unwrap(), "a@b");
        assert_eq!(name(email(false)).unwrap(), "u");
        assert_eq!(name(json!({"name": " \n", "email": "a\u{202e}@b"})).unwrap(), "a@b");
        assert_eq!(name(json!({"name": 7})), None);
    }

    #[test]
    fn a_name_is_never_a_group() {
        let claims = Claims(json!({"name": "leads", "team": "leads", "groups": ["a", 1]}));
        let groups = ["name", "team", "groups"].map(|claim| claims.groups(claim));
        assert_eq!(groups, [None, Some(vec!["leads".into()]), Some(vec!["a".into()])]);
    }
}
