//! Limits each caller's requests a second, and allows short bursts.

use std::collections::HashMap;
use std::num::NonZero;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use uuid::Uuid;

use crate::keyed_semaphore::evict_unused_if_full;

/// The token bucket holds this many seconds of requests.
const BURST: Duration = Duration::from_secs(5);

/// A token-bucket rate limiter for each caller, kept as in the generic cell rate algorithm (GCRA).
#[derive(Debug)]
pub struct RateLimiter {
    /// The time in which the bucket regains one request.
    interval: Duration,
    /// When each caller's bucket will be full again.
    due: Mutex<HashMap<Uuid, Instant>>,
}

impl RateLimiter {
    /// Allows each caller this many requests a second.
    pub fn new(per_second: NonZero<u32>) -> Self {
        Self { interval: Duration::from_secs(1) / per_second.get(), due: Mutex::default() }
    }

    /// Returns whether a request is within the limit, and counts it only if it is.
    pub fn allows(&self, caller: Uuid, now: Instant) -> bool {
        let mut due = self.due.lock().unwrap_or_else(PoisonError::into_inner);
        let next = due.get(&caller).map_or(now, |&due| due.max(now)) + self.interval;
        if next <= now + BURST {
            evict_unused_if_full(&mut due, |&due| due > now);
            due.insert(caller, next);
        }
        next <= now + BURST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caller_gets_its_burst_and_then_its_rate() {
        let (rate, start) = (RateLimiter::new(NonZero::new(10).unwrap()), Instant::now());
        let allowed = |caller, ms| {
            let now = start + Duration::from_millis(ms);
            (0..1000).filter(|_| rate.allows(Uuid::from_u128(caller), now)).count()
        };
        let times = [(1, 0), (1, 99), (2, 99), (1, 100), (1, 1100), (1, 3_600_000)];
        assert_eq!(times.map(|(caller, ms)| allowed(caller, ms)), [50, 0, 50, 1, 10, 50]);
    }
}
