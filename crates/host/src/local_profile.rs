//! Sets up a tenant and a profile for an embedded deployment, so that the next command just works.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use keyfold_config::{LOCAL_PROFILE, Profile, Profiles};
use keyfold_sdk::{Admin, Secret, Server};
use tokio_util::sync::CancellationToken;

use crate::embedded::Embedded;
use crate::service::bind;

/// What [`switch_to_tenant`] displaced among the user's profiles.
#[derive(Debug)]
pub struct ProfileSwitch {
    /// The new name of the old local profile, if that was for another deployment or tenant.
    pub kept_as: Option<String>,
    /// The profile that was current before, unless it was the local one.
    pub was_current: Option<String>,
}

/// Creates the tenant unless it exists, and saves its administrator's credential as the current
/// profile. `address` is where the deployment will listen.
pub async fn switch_to_tenant(
    embedded: &Embedded,
    data_dir: &Path,
    name: &str,
    mut address: SocketAddr,
) -> Result<ProfileSwitch> {
    let data_dir = data_dir.display().to_string();
    // A temporary port, so that the tenant exists before the real address answers anyone.
    let (transport, url) = bind("127.0.0.1:0", None, Duration::from_secs(30)).await?;
    let (server, done) = (Server::new(&url)?, CancellationToken::new());
    let serving = keyfold_service::serve(transport, embedded.service.routes.clone(), done.clone());
    let (credential, ()) = tokio::join!(
        async {
            let _done = done.drop_guard();
            credential(server, embedded.operator_credential.clone(), &data_dir, name).await
        },
        serving
    );

    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let profile = Profile {
        sign_on: None,
        url: format!("http://{address}"),
        credential: credential?,
        ca_file: None,
        allow_insecure_http: !address.ip().is_loopback(),
        data_dir: Some(data_dir),
    };
    Profiles::update(|saved| {
        let was_current =
            saved.current.replace(LOCAL_PROFILE.into()).filter(|name| name != LOCAL_PROFILE);
        Ok(ProfileSwitch { kept_as: saved.set_local(profile), was_current })
    })
}

/// A credential for the tenant `name`: a saved one if it still works, and otherwise a new one.
async fn credential(
    server: Server,
    operator: Secret,
    data_dir: &str,
    name: &str,
) -> Result<Secret> {
    let operator = Admin::new(server.clone(), operator);
    let tenant = match operator.tenants().await?.into_iter().find(|tenant| tenant.name == name) {
        Some(tenant) => tenant.id,
        None => operator.create_tenant(name).await?.id,
    };
    for (name, saved) in Profiles::load()?.profiles {
        // The local profile is always tried: its folder may have moved, or may not be recorded.
        if name == LOCAL_PROFILE || saved.data_dir.as_deref() == Some(data_dir) {
            let admin = Admin::new(server.clone(), saved.credential.clone());
            if admin.own_tenant().await.is_ok_and(|own| own == Some(tenant)) {
                return Ok(saved.credential);
            }
        }
    }
    Ok(operator.create_credential(tenant, "local profile").await?.secret)
}
