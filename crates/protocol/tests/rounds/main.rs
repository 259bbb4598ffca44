//! Whole rounds, played through the public API.

#![allow(clippy::unwrap_used)]

mod play;
mod replay;
mod stage;

mod aggregator;
mod keys;
mod messages;
mod opening;
mod probes;
mod sealing;
mod secrets;
mod sums;
mod uploads;
mod vectors;
mod version_2;
mod weights;
