//! The product from outside: the `keyfold` binary, the SDK, and HTTP.
//!
//! Most tests run twice, against `keyfold serve` and against three processes on Postgres and Redis.

#![allow(clippy::unwrap_used)]

#[macro_use]
mod harness;

mod absences;
mod access;
mod administration;
mod audit;
mod backup;
mod binding;
mod convenience;
mod demo;
mod dropouts;
mod dry_run;
mod encryption;
mod evaluation;
mod failover;
mod faults;
mod final_model;
mod hosting;
mod invitations;
mod learning;
mod lifecycle;
mod limits;
mod lists;
mod measuring;
mod membership;
mod messages;
mod mixed_versions;
mod network;
mod numbers;
mod object_stores;
mod pgbouncer;
mod plain_build;
mod policies;
mod privacy;
mod processes;
mod profiles;
mod quorum;
mod quotas;
mod requests;
mod roles;
mod rotation;
mod routes;
mod scale;
mod spoilers;
mod stores;
mod studies;
mod task_streams;
mod tenancy;
mod tls;
mod training;
mod transfers;
mod version_2;
mod warnings;
