//! Verifies a token's signature and expiry against the key registry's public keys.

use std::time::{Duration, Instant};

use chrono::Utc;
use jsonwebtoken::{DecodingKey, Validation};
use keyfold_api::Code;
use keyfold_protocol::Digest;
use keyfold_store::Catalog;
use keyfold_store::catalog::TokenKey;
use quick_cache::sync::Cache;
use tokio::sync::{Mutex, watch};

use crate::auth::{ALGORITHM, Caller, Claims};
use crate::{Failure, Result};

/// How long the public keys are cached, and so how long a retired key may still be accepted.
const CACHE_LIFETIME: Duration = Duration::from_secs(1);
/// How many tokens are remembered as correctly signed. Any other only costs a verification.
const REMEMBERED_TOKENS: usize = 100_000;

/// A verifier of JWTs, with a cache of the public keys that sign them.
#[derive(Debug)]
pub(crate) struct TokenVerifier {
    catalog: Catalog,
    cache: watch::Sender<Option<KeyCache>>,
    /// Held while the cache is refreshed, so that a flood of tokens with unknown key ids causes
    /// only one query at a time.
    fetching: Mutex<()>,
    /// The tokens whose signatures have been checked, by their hashes.
    verified: Cache<Digest, VerifiedToken>,
}

/// The content of a correctly signed token, and the key that signed it.
#[derive(Clone, Copy, Debug)]
struct VerifiedToken {
    claims: Claims,
    key: TokenKey,
}

/// The public token keys as last read from the catalog, and when that query began.
#[derive(Debug)]
struct KeyCache {
    keys: Vec<TokenKey>,
    asked_at: Instant,
}

impl TokenVerifier {
    pub(crate) fn new(catalog: Catalog) -> Self {
        let verified = Cache::new(REMEMBERED_TOKENS);
        Self { catalog, cache: watch::Sender::new(None), fetching: Mutex::new(()), verified }
    }

    /// Returns whom a token was issued to. It does not check whether they have been revoked since.
    pub(crate) async fn verify(&self, token: &str) -> Result<Caller> {
        let hash = Digest::of(token.as_bytes());
        let verified = match self.verified.get(&hash) {
            Some(verified) => verified,
            None => {
                let verified = Box::pin(self.check_signature(token)).await?;
                self.verified.insert(hash, verified);
                verified
            }
        };
        // The key may have been retired since the signature was checked.
        if self.usable_key(verified.key.id).await?.public != verified.key.public {
            return Err(invalid());
        }
        if verified.claims.exp < Utc::now().timestamp() {
            return Err(Failure::new(Code::TokenExpired, "the token has expired: get another"));
        }
        Ok(verified.claims.caller)
    }

    async fn check_signature(&self, token: &str) -> Result<VerifiedToken> {
        let id =
            jsonwebtoken::decode_header(token).ok().and_then(|header| header.kid?.parse().ok());
        let key = self.usable_key(id.ok_or_else(invalid)?).await?;
        let mut validation = Validation::new(ALGORITHM);
        // The caller checks the expiry, at each use of the token.
        validation.validate_exp = false;
        let decoded =
            jsonwebtoken::decode(token, &DecodingKey::from_ed_der(&key.public), &validation);
        Ok(VerifiedToken { claims: decoded.map_err(|_| invalid())?.claims, key })
    }

    async fn usable_key(&self, id: u64) -> Result<TokenKey> {
        let key = self.key(id).await?;
        key.filter(|key| key.expires_at.is_none_or(|end| Utc::now() < end)).ok_or_else(invalid)
    }

    /// The public key with this id, from the cache or else from the catalog.
    async fn key(&self, id: u64) -> Result<Option<TokenKey>> {
        let arrived = Instant::now();
        let find = |keys: &[TokenKey]| keys.iter().find(|key| key.id == id).copied();
        // A key may be new, so only a cache filled since this call began proves that it is absent.
        let cached = || match &*self.cache.borrow() {
            Some(cache) if cache.asked_at >= arrived => Some(find(&cache.keys)),
            Some(cache) if arrived < cache.asked_at + CACHE_LIFETIME => find(&cache.keys).map(Some),
            _ => None,
        };
        if let Some(key) = cached() {
            return Ok(key);
        }
        let _fetching = self.fetching.lock().await;
        if let Some(key) = cached() {
            return Ok(key);
        }
        let asked_at = Instant::now();
        let keys = Box::pin(self.catalog.token_keys(Utc::now())).await?;
        let key = find(&keys);
        self.cache.send_replace(Some(KeyCache { keys, asked_at }));
        Ok(key)
    }
}

fn invalid() -> Failure {
    Failure::new(Code::Unauthenticated, "the token is not valid: get one from POST /v1/tokens")
}
