//! The URLs that Keyfold takes apart itself: Sentinel's, an identity provider's, and the one to which
//! a browser returns from a sign-on.

use keyfold_api::Secret;
use keyfold_key_registry::{ProviderPrefix, code_of_sample_sign_on};
use keyfold_store::Live;
use url::Url;

const PROVIDER: &str = "https://id.example/realms/a/";
const RETURN: &str = "https://keyfold.example/?tenant=00000000-0000-0000-0000-000000000000";

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    vec![
        "redis+sentinel://user:secret@a,b:1,[::1]:2/main/3?sentinel_password=secret".into(),
        "rediss+sentinel://a/main".into(),
        format!("{PROVIDER}keys").into(),
        format!("{RETURN}&state=state&iss=https%3A%2F%2Fid.example&code=abc").into(),
    ]
}

/// Nothing here connects anywhere.
pub(crate) fn run(input: &[u8]) -> bool {
    let text = &*String::from_utf8_lossy(input);
    if let Ok(url) = &Url::parse(text)
        && PROVIDER.parse::<ProviderPrefix>().unwrap().covers(url)
    {
        assert!(format!("{}/", url.as_str().split('?').next().unwrap()).starts_with(PROVIDER));
    }
    let code = code_of_sample_sign_on(text).inspect(|_| {
        // The address travels as a secret, from which white space is dropped.
        let url = Url::parse(Secret::from(text).expose()).unwrap();
        assert!(url.as_str().starts_with("https://keyfold.example/?"));
        assert!(url.query_pairs().any(|(name, value)| name == "state" && value == "state"));
    });
    code.is_some() | Live::check_url(text).is_ok() | text.parse::<ProviderPrefix>().is_ok()
}
