//! Creates the chart's Secrets from within the cluster.
//!
//! A tool that only renders templates, such as Argo CD, cannot see whether a Secret exists, and would
//! replace random values at each sync. The API server can: it refuses to create one twice.

use std::collections::BTreeMap;
use std::env;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use keyfold_model::bounded::{self, MAX_SETTINGS_BYTES};
use keyfold_protocol::random_bytes;
use reqwest::{Certificate, Client, StatusCode};
use serde_json::Value;

const TIMEOUT: Duration = Duration::from_secs(30);

/// Creates each Secret that is missing, and returns their names. It reads and changes none.
///
/// `account` is a folder with the pod's `token` and the cluster's `ca.crt`.
pub async fn create_secrets(account: &Path, templates: &[String]) -> Result<Vec<String>> {
    let read = |name| {
        let path = account.join(name);
        bounded::read_text(&path, MAX_SETTINGS_BYTES).with_context(|| path.display().to_string())
    };
    let authorities = Certificate::from_pem_bundle(read("ca.crt")?.as_bytes())?;
    let http = Client::builder().tls_certs_only(authorities).no_proxy().timeout(TIMEOUT).build()?;
    let (server, token, mut created) = (api_server()?, read("token")?, Vec::new());
    for template in templates {
        let secret: Value = serde_json::from_str(&fill(template))?;
        let [name, namespace] =
            ["name", "namespace"].map(|it| secret["metadata"][it].as_str().unwrap_or_default());
        let request = http.post(format!("{server}/api/v1/namespaces/{namespace}/secrets"));
        match request.bearer_auth(token.trim()).json(&secret).send().await?.status() {
            StatusCode::CREATED => created.push(name.into()),
            StatusCode::CONFLICT => {}
            // The reply's text could quote the values.
            status => bail!(
                "the cluster refused the Secret {name} with {status}: \
                 create the Secrets yourself, and name each in its service's `existingSecret`"
            ),
        }
    }
    Ok(created)
}

fn api_server() -> Result<String> {
    let variable = |name| env::var(name).with_context(|| format!("{name}: run this in a pod"));
    let (host, port) = (variable("KUBERNETES_SERVICE_HOST")?, variable("KUBERNETES_SERVICE_PORT")?);
    Ok(match host.contains(':') {
        true => format!("https://[{host}]:{port}"),
        false => format!("https://{host}:{port}"),
    })
}

/// Replaces each `<<NAME>>` with 256 random bits in hexadecimal, which are the same for the same name.
fn fill(mut template: &str) -> String {
    let (mut filled, mut values) = (String::new(), BTreeMap::new());
    while let Some((before, rest)) = template.split_once("<<")
        && let Some((name, rest)) = rest.split_once(">>")
    {
        filled += before;
        filled += values.entry(name).or_insert_with(|| hex::encode(random_bytes::<32>()));
        template = rest;
    }
    filled + template
}

#[cfg(test)]
mod tests {
    use super::fill;

    #[test]
    fn each_name_gets_one_fresh_value() {
        let filled = fill("<<a>> <<b>> x<<a>>y <<");
        let [a, b, again, rest] = Vec::from_iter(filled.split(' ')).try_into().unwrap();
        assert!(a.len() == 64 && a != b && a != fill("<<a>>"));
        assert_eq!((again, rest), (&*format!("x{a}y"), "<<"));
    }
}
