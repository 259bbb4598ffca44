//! The key registry: tenants, their credentials, client enrolment, and tokens.

mod enrolment;
mod issuer;
mod tenants;
mod tokens;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::FromRef;
use keyfold_api::Secret;
use keyfold_service::auth::Verifier;
use keyfold_store::{Catalog, MasterKey};
use utoipa_axum::router::OpenApiRouter;

use crate::issuer::Issuer;

#[derive(Debug)]
pub struct Settings {
    /// Guards the key that signs tokens.
    pub master_key: MasterKey,
    /// The secret with which the operator gets tokens.
    pub operator_credential: Secret,
    pub token_lifetime: Duration,
}

#[derive(Clone)]
struct Registry {
    catalog: Catalog,
    verifier: Verifier,
    issuer: Arc<Issuer>,
}

impl FromRef<Registry> for Verifier {
    fn from_ref(registry: &Registry) -> Self {
        registry.verifier.clone()
    }
}

/// The registry's routes, once it has loaded or made its signing key.
pub async fn router(catalog: Catalog, settings: Settings) -> keyfold_store::Result<Router> {
    let issuer = Arc::new(Issuer::load(&catalog, settings).await?);
    let registry = Registry { verifier: Verifier::new(catalog.clone()), catalog, issuer };
    Ok(routes().with_state(registry).into())
}

pub fn openapi() -> utoipa::openapi::OpenApi {
    routes().into_openapi()
}

fn routes() -> OpenApiRouter<Registry> {
    tokens::routes().merge(tenants::routes()).merge(enrolment::routes())
}
