//! Named tensors, and their encoding for secure aggregation.
//!
//! A [`Model`] is a set of named [`Tensor`]s, stored as safetensors ([`mod@file`]). The
//! [`encoding`] module turns a client's change to a model into small integers, and applies the sum
//! of those integers to the [`ServerModel`].

#[cfg(target_endian = "big")]
compile_error!("tensors are kept in their little-endian file representation");

pub mod atomic;
pub mod bounded;
mod checkpoint;
mod constant_time;
mod dtype;
pub mod encoding;
pub mod file;
mod memory;
mod model;
pub mod numbers;
mod optimiser;
mod private_file;
mod schema;
mod server_model;
mod statistics;
mod tensor;

pub use checkpoint::Checkpoint;
pub use dtype::{Dtype, Element};
pub use half::{bf16, f16};
pub use memory::Buffer;
pub use model::Model;
pub use optimiser::{AdaptiveParameters, Algorithm, Optimiser};
pub use schema::{Mismatch, Schema, Signature, Tied};
pub use server_model::ServerModel;
pub use statistics::RunningStatistics;
pub use tensor::{Tensor, TensorError};
