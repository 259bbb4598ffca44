//! Fuzz targets for JSON requests and replies, and for the rows of the demo's sample.

use keyfold_api::{
    AbsenceReport, Admission, Amounts, Assembly, CampaignChange, CampaignSpec, CampaignTerms,
    ChallengeRequest, Enrolment, Grant, Heartbeat, IdentityProvider, KeyRotation, NewCredential,
    NewInvitation, NewQuestion, NewSignOn, NewTenant, Resumption, Retention, Reversion, Rotation,
    SignOnCompletion, StudyResult, Task,
};
use keyfold_privacy::{Kind, Terms, Unit};
use keyfold_service::extract::parse;
use serde_json::{Value, json};

use crate::private::terms;

pub(crate) fn bodies() -> Vec<Vec<u8>> {
    let (key, signature) = ("0a".repeat(32), "b1".repeat(64));
    let mut spec = serde_json::to_value(CampaignSpec::new("scans")).unwrap();
    spec["tied"] = json!([["head", "embedding"]]);
    spec["metrics"] = json!(["loss"]);
    spec["settings"] = json!({"layers": [1, {"rate": 1e-2}]});
    spec["early_stop"] = json!({"metric": "loss", "goal": "minimise", "patience": 3});
    let bodies = [
        spec,
        private_spec(),
        json!({
            "state": "running", "min_cohort": 2, "colluders": 0, "weighting": "equal", "precision": 16,
            "min_range": 0.5, "max_key_holders": 8, "privacy": terms(Kind::Train, Unit::Record),
        }),
        json!({"request": {}, "vectors": [{"name": "a", "type": "real", "length": 2}], "bound": 1.5}),
        json!({"title": "Ages", "columns": ["age", "n"], "rows": [["young", 7]], "notes": ["a"]}),
        json!({"reason": "sat_out", "detail": "why"}),
        json!({"credential": "secret"}),
        json!({"invitation": "a", "identity": key, "exchange_key": key, "signature": signature}),
        json!({"name": "ci", "role": "viewer", "lifetime_ms": 1000}),
        json!({"issuer": "https://id.example", "client_id": "a", "admin_groups": ["leads"]}),
        json!({"campaigns": 1, "clients": 2, "stored_bytes": 3}),
    ];
    bodies.map(|body| body.to_string().into()).into()
}

/// A campaign with every term of privacy.
pub(crate) fn private_spec() -> Value {
    let privacy = json!({
        "unit": "record", "epsilon": 2.0, "delta": 1e-6, "max_rounds": 30, "clip": 0.5,
        "sample_rate": 0.25, "clip_quantile": 0.5, "metric_bounds": {"loss": [0.0, 4.0]},
    });
    json!({"name": "scans", "rounds": 20, "metrics": ["loss"], "privacy": privacy})
}

pub(crate) fn body(input: &[u8]) -> bool {
    macro_rules! is_any {
        ($($body:ty),*) => { $(parse::<$body>(input).is_ok())|* };
    }
    let spec =
        parse::<CampaignSpec>(input).ok().filter(|spec| spec.validate().is_ok()).map(|spec| {
            // The catalog stores it as JSON, and must be able to read it back.
            parse::<CampaignSpec>(&serde_json::to_vec(&spec).unwrap()).unwrap().validate().unwrap();
            // Only the noise is left for the server to find, which the target `terms` covers.
            if let Some(terms) = spec.privacy_terms() {
                Terms { noise_multiplier: 1.0, ..terms }.check().unwrap();
            }
        });
    spec.is_some()
        | is_any!(
            Amounts,
            Assembly,
            ChallengeRequest,
            Enrolment,
            Grant,
            Heartbeat,
            KeyRotation,
            NewCredential
        )
        | is_any!(NewInvitation, NewTenant, Resumption, Retention, Reversion, Rotation, Task)
        | is_any!(
            AbsenceReport,
            Admission,
            CampaignChange,
            CampaignTerms,
            NewSignOn,
            SignOnCompletion
        )
        | parse::<NewQuestion>(input)
            .is_ok_and(|it| [false, true].iter().any(|&is| it.validate_in(is).is_ok()))
        | parse::<StudyResult>(input).is_ok_and(|result| result.validate().is_ok())
        | parse::<IdentityProvider>(input).is_ok_and(|provider| provider.check().is_ok())
}

pub(crate) fn rows() -> Vec<Vec<u8>> {
    vec![format!("{}7", "255,".repeat(784)).into()]
}

pub(crate) fn row(input: &[u8]) -> bool {
    keyfold_demo::decodes(&String::from_utf8_lossy(input))
}
