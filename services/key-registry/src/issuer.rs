//! Issues tokens, sign-in challenges, and the secrets of credentials and invitations.

use std::time::Duration;

use chrono::TimeDelta;
use jsonwebtoken::{EncodingKey, Header};
use keyfold_api::{Code, Secret, Time, Token};
use keyfold_protocol::Identity;
use keyfold_service::auth::{ALGORITHM, Caller, Claims};
use keyfold_service::{Failure, Result};
use keyfold_store::{Catalog, Purpose, Vault};
use zeroize::Zeroizing;

use crate::Settings;

/// The name under which the vault stores the issuer's root key. Signing keys are stored under numbers.
const ISSUER_SECRET_OWNER: &str = "issuer";
const CHALLENGE_LIFETIME: TimeDelta = TimeDelta::minutes(1);
/// What RFC 8410 puts before an Ed25519 secret to make it a PKCS #8 document.
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// The holder of the registry's secret keys, which signs tokens and derives challenges and secrets.
pub(crate) struct Issuer {
    catalog: Catalog,
    vault: Vault,
    /// The root key for challenges, credentials, invitations and single sign-on. Rotating the master
    /// keys or the signing keys does not change it.
    secret: Zeroizing<[u8; 32]>,
    /// Kept as a hash, because BLAKE3 hashes are compared in constant time.
    operator_credential: blake3::Hash,
    token_lifetime: Duration,
}

impl Issuer {
    /// Opens the vault and reads the root key, which the first replica to start creates.
    pub(crate) async fn load(catalog: &Catalog, settings: Settings) -> keyfold_store::Result<Self> {
        let Settings { master_keys, operator_credential, token_lifetime, .. } = settings;
        let vault = Vault::open(catalog.clone(), master_keys, Purpose::Token).await?;
        Ok(Self {
            catalog: catalog.clone(),
            secret: vault.key(ISSUER_SECRET_OWNER, |_| [0; 32]).await?,
            vault,
            operator_credential: blake3::hash(operator_credential.expose().as_bytes()),
            token_lifetime,
        })
    }

    pub(crate) fn is_operator(&self, credential: &Secret) -> bool {
        blake3::hash(credential.expose().as_bytes()) == self.operator_credential
    }

    /// Creates a new signing key. Tokens signed with older keys are accepted until `until` at most.
    pub(crate) async fn rotate(&self, now: Time, until: Time) -> Result<()> {
        let keys = self.catalog.token_keys(now).await?;
        let next = keys.last().map_or(1, |key| key.id + 1);
        self.vault.key(&next.to_string(), public).await?;
        for key in keys {
            self.catalog.retire_token_key(key.id, until).await?;
        }
        Ok(())
    }

    /// Signs a token for `caller` with the newest signing key.
    pub(crate) async fn token(&self, caller: Caller, now: Time) -> Result<Token> {
        // Read each time, because another replica may have made a new key.
        let id = self.catalog.token_keys(now).await?.last().map_or(1, |key| key.id).to_string();
        let document =
            Zeroizing::new([PKCS8_PREFIX, &*self.vault.key(&id, public).await?].concat());
        let header = Header { kid: Some(id), ..Header::new(ALGORITHM) };
        let claims = Claims { caller, exp: (now + self.token_lifetime).timestamp() };
        let token = jsonwebtoken::encode(&header, &claims, &EncodingKey::from_ed_der(&document))
            .map_err(|_| Failure::new(Code::Internal, "the token could not be signed"))?;
        let expires_in_ms = self.token_lifetime.as_millis() as u64;
        let (tenant, role) = (caller.tenant(), caller.role());
        Ok(Token { token: token.into(), expires_in_ms, tenant, role })
    }

    /// Makes a challenge for a client to sign. It carries its own expiry and a MAC, so the server
    /// stores nothing for a caller that has not yet signed in.
    pub(crate) fn challenge(&self, identity: Identity, now: Time) -> String {
        let expiry = (now + CHALLENGE_LIFETIME).timestamp_millis();
        format!("{expiry}.{}", self.challenge_mac(identity, expiry))
    }

    /// Fails unless this registry issued `challenge` for `identity`, and it has not expired.
    pub(crate) fn check_challenge(
        &self,
        identity: Identity,
        challenge: &str,
        now: Time,
    ) -> Result<()> {
        let expiry = challenge.split_once('.').and_then(|(expiry, mac)| {
            let (expiry, mac): (i64, blake3::Hash) = (expiry.parse().ok()?, mac.parse().ok()?);
            (mac == self.challenge_mac(identity, expiry)).then_some(expiry)
        });
        let detail = "the challenge was not issued here for this identity";
        let expiry = expiry.ok_or_else(|| Failure::new(Code::Unauthenticated, detail))?;
        if expiry < now.timestamp_millis() {
            return Err(Failure::new(Code::TokenExpired, "the challenge has expired: get another"));
        }
        Ok(())
    }

    /// Derives the secret of a credential or an invitation from the request's scoped idempotency
    /// key.
    ///
    /// A retry therefore gets the same secret, although the catalog stores only its hash.
    pub(crate) fn secret(&self, prefix: &str, request: &str) -> Secret {
        let key = self.derive("keyfold 1 issued secrets");
        format!("{prefix}{}", blake3::keyed_hash(&key, request.as_bytes())).into()
    }

    /// A key for one purpose, which `context` names.
    pub(crate) fn derive(&self, context: &str) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(blake3::derive_key(context, &*self.secret))
    }

    fn challenge_mac(&self, identity: Identity, expiry: i64) -> blake3::Hash {
        let key = self.derive("keyfold 1 sign-in challenges");
        blake3::keyed_hash(&key, format!("{identity}.{expiry}").as_bytes())
    }
}

/// The Ed25519 public key of a signing key.
fn public(secret: &[u8; 32]) -> [u8; 32] {
    ed25519_dalek::SigningKey::from_bytes(secret).verifying_key().to_bytes()
}
