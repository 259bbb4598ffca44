//! Exposes a model to Python. Its tensors are copied each way one at a time, as bytes.

use std::path::PathBuf;

use keyfold_sdk::{FileError, Tensor};
use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;
use pyo3::types::PyByteArray;

use crate::error::{PythonError, Result};

/// A tensor's name, its element type as safetensors spells it, and its shape.
type Signature = (String, String, Vec<usize>);

/// A model held in Rust's memory, whose tensors Python gets and puts by name.
#[pyclass(module = "keyfold._native")]
#[derive(Default)]
pub(crate) struct Model(pub keyfold_sdk::Model);

#[pymethods]
impl Model {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    #[staticmethod]
    fn load(py: Python<'_>, path: PathBuf) -> Result<Self> {
        py.detach(|| keyfold_sdk::Model::load(&path)).map(Self).map_err(|error| {
            let class = if matches!(error, FileError::Io(_)) { "FileError" } else { "ModelError" };
            PythonError::new(class, format_args!("{}: {error}", path.display()))
        })
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> Result<()> {
        let failed = |error| PythonError::new("FileError", format!("{}: {error}", path.display()));
        py.detach(|| self.0.save(&path)).map_err(failed)
    }

    fn signatures(&self) -> Vec<Signature> {
        let signature =
            |(name, it): (&str, &Tensor)| (name.into(), it.dtype().to_string(), it.shape().into());
        self.0.iter().map(signature).collect()
    }

    fn get<'py>(&self, py: Python<'py>, name: &str) -> Result<Bound<'py, PyByteArray>> {
        let tensor =
            self.0.get(name).ok_or_else(|| PythonError::model(format!("no tensor {name:?}")))?;
        Ok(PyByteArray::new(py, tensor.bytes()))
    }

    fn put(&mut self, py: Python<'_>, signature: Signature, content: PyBuffer<u8>) -> Result<()> {
        let (name, dtype, shape) = signature;
        let dtype = serde_json::from_value(dtype.into())?;
        match self.0.get_mut(&name) {
            Some(tensor) if (tensor.dtype(), tensor.shape()) == (dtype, &shape) => {
                tensor.overwrite(|bytes| content.copy_to_slice(py, bytes))?
            }
            _ => {
                let tensor = Tensor::from_bytes(dtype, &shape, &content.to_vec(py)?);
                self.0.insert(name, tensor.map_err(PythonError::model)?);
            }
        }
        Ok(())
    }
}
