//! The routes with which the operator starts the encryption of stored models.

use axum::extract::State;
use axum::http::StatusCode;
use keyfold_api::ModelEncryption;
use keyfold_service::Result;
use keyfold_service::auth::Operator;
use keyfold_service::extract::Json;

use crate::Registry;

/// See whether new models are encrypted in the blob store
#[utoipa::path(
    get, path = "/v1/model-encryption", tag = "tenants",
    responses((status = OK, description = "Whether they are", body = ModelEncryption)),
)]
pub(crate) async fn get_model_encryption(
    _: Operator,
    State(registry): State<Registry>,
) -> Result<Json<ModelEncryption>> {
    Ok(Json(ModelEncryption { enabled: registry.catalog.encrypts_models().await? }))
}

/// Encrypt new models in the blob store from now on
///
/// Only the operator may do this, once no replica of an earlier release is left. It cannot be undone.
#[utoipa::path(
    put, path = "/v1/model-encryption", tag = "tenants",
    responses((status = NO_CONTENT, description = "New models are encrypted")),
)]
pub(crate) async fn start_model_encryption(
    _: Operator,
    State(registry): State<Registry>,
) -> Result<StatusCode> {
    registry.catalog.start_encrypting_models().await?;
    tracing::info!("the operator has started the encryption of models");
    Ok(StatusCode::NO_CONTENT)
}
