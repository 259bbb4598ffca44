//! A set of named tensors.

use std::collections::BTreeMap;

use crate::{Element, Schema, Tensor, TensorError};

/// A set of named tensors, like a PyTorch state dict.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model {
    pub(crate) tensors: BTreeMap<String, Tensor>,
    /// The file's `__metadata__`, which loaders such as `transformers` rely on.
    pub(crate) metadata: BTreeMap<String, String>,
}

impl Model {
    /// Makes a model with no tensors.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a tensor. If the model already had one of that name, it is replaced and returned.
    pub fn insert(&mut self, name: impl Into<String>, tensor: Tensor) -> Option<Tensor> {
        self.tensors.insert(name.into(), tensor)
    }

    /// Returns the tensor of this name, if there is one.
    pub fn get(&self, name: &str) -> Option<&Tensor> {
        self.tensors.get(name)
    }

    /// Returns a tensor's elements in row-major order. Fails if it is missing or does not hold `T`.
    pub fn values<T: Element>(&self, name: &str) -> Result<&[T], TensorError> {
        self.get(name).ok_or_else(|| TensorError::Missing(name.into()))?.values()
    }

    /// Like [`Self::values`], but for changing the elements in place.
    pub fn values_mut<T: Element>(&mut self, name: &str) -> Result<&mut [T], TensorError> {
        self.tensors.get_mut(name).ok_or_else(|| TensorError::Missing(name.into()))?.values_mut()
    }

    /// The tensor of this name, for changing it in place.
    pub fn get_mut(&mut self, name: &str) -> Option<&mut Tensor> {
        self.tensors.get_mut(name)
    }

    /// Iterates over the tensors in order of name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Tensor)> {
        self.tensors.iter().map(|(name, tensor)| (name.as_str(), tensor))
    }

    /// Like [`Self::iter`], but for changing the tensors in place.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&str, &mut Tensor)> {
        self.tensors.iter_mut().map(|(name, tensor)| (name.as_str(), tensor))
    }

    /// Returns `len` elements of a tensor from index `start`. It must exist, and hold `T`.
    pub(crate) fn part<T: Element>(&self, name: &str, start: usize, len: usize) -> &[T] {
        self.tensors[name].part(start, len)
    }

    /// Returns the name, type and shape of every tensor.
    pub fn schema(&self) -> Schema {
        Schema(
            self.iter().map(|(name, tensor)| (name.into(), tensor.signature().clone())).collect(),
        )
    }
}

impl<Name: Into<String>> FromIterator<(Name, Tensor)> for Model {
    fn from_iter<I: IntoIterator<Item = (Name, Tensor)>>(tensors: I) -> Self {
        let tensors = tensors.into_iter().map(|(name, tensor)| (name.into(), tensor)).collect();
        Self { tensors, metadata: BTreeMap::new() }
    }
}
