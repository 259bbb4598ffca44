//! A set of named tensors.

use std::collections::BTreeMap;

use crate::{Element, Schema, Tensor, TensorError};

/// Named tensors, like a PyTorch state dict.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model {
    pub(crate) tensors: BTreeMap<String, Tensor>,
    /// The file's `__metadata__`, which loaders such as `transformers` rely on.
    pub(crate) metadata: BTreeMap<String, String>,
}

impl Model {
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a tensor, and returns the one that had its name.
    pub fn insert(&mut self, name: impl Into<String>, tensor: Tensor) -> Option<Tensor> {
        self.tensors.insert(name.into(), tensor)
    }

    pub fn get(&self, name: &str) -> Option<&Tensor> {
        self.tensors.get(name)
    }

    /// The elements of one tensor.
    pub fn values<T: Element>(&self, name: &str) -> Result<&[T], TensorError> {
        self.get(name).ok_or_else(|| TensorError::Missing(name.into()))?.values()
    }

    pub fn values_mut<T: Element>(&mut self, name: &str) -> Result<&mut [T], TensorError> {
        self.tensors.get_mut(name).ok_or_else(|| TensorError::Missing(name.into()))?.values_mut()
    }

    /// The tensors in order of name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Tensor)> {
        self.tensors.iter().map(|(name, tensor)| (name.as_str(), tensor))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&str, &mut Tensor)> {
        self.tensors.iter_mut().map(|(name, tensor)| (name.as_str(), tensor))
    }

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
