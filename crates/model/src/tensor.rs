//! One dense, row-major array.

use std::fmt;

use crate::dtype::{Arithmetic, with_element};
use crate::{Buffer, Dtype, Element, Signature};

/// A dense, row-major array of one [`Dtype`]. Tensors are equal when their bits are.
pub struct Tensor {
    signature: Signature,
    memory: Buffer,
}

/// Why a tensor could not be made, found or read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TensorError {
    /// The model has no tensor of this name.
    #[error("the model has no tensor {0:?}")]
    Missing(String),
    /// The elements were asked for as a type other than their own.
    #[error("the tensor holds {actual}, not {wanted}")]
    Dtype {
        /// The type that the tensor holds.
        actual: Dtype,
        /// The type that was asked for.
        wanted: Dtype,
    },
    /// The number of values is not the product of the shape's dimensions.
    #[error("shape {shape:?} does not hold {values} values")]
    Shape {
        /// The shape that was given.
        shape: Vec<usize>,
        /// The number of values that were given.
        values: usize,
    },
    /// An allocation of this many bytes failed.
    #[error("there is not enough memory for a tensor of {0} bytes")]
    OutOfMemory(usize),
}

impl Tensor {
    /// Copies `values` into a tensor. The shape of a scalar is empty.
    pub fn new<T: Element>(shape: &[usize], values: &[T]) -> Result<Self, TensorError> {
        let len = shape.iter().try_fold(1usize, |len, &extent| len.checked_mul(extent));
        if len != Some(values.len()) {
            return Err(TensorError::Shape { shape: shape.to_vec(), values: values.len() });
        }
        let mut tensor = Self::zeros(Signature { dtype: T::DTYPE, shape: shape.to_vec() })?;
        tensor.slice_mut().copy_from_slice(values);
        Ok(tensor)
    }

    /// Copies little-endian elements into a tensor. For a bool, any byte but 0 is true.
    pub fn from_bytes(dtype: Dtype, shape: &[usize], bytes: &[u8]) -> Result<Self, TensorError> {
        let len = shape.iter().try_fold(dtype.size(), |len, &extent| len.checked_mul(extent));
        if len != Some(bytes.len()) {
            let values = bytes.len() / dtype.size();
            return Err(TensorError::Shape { shape: shape.to_vec(), values });
        }
        let mut tensor = Self::zeros(Signature { dtype, shape: shape.to_vec() })?;
        tensor.overwrite(|own| own.copy_from_slice(bytes));
        Ok(tensor)
    }

    /// Has `write` replace the little-endian elements in place. For a bool, any byte but 0 is true.
    #[doc(hidden)]
    pub fn overwrite<T>(&mut self, write: impl FnOnce(&mut [u8]) -> T) -> T {
        let written = write(self.bytes_mut());
        if self.dtype() == Dtype::Bool {
            // Turn each byte into 0 or 1 without a branch, since these may be a client's secrets.
            let truth = |byte: &mut u8| *byte = (*byte | byte.wrapping_neg()) >> 7;
            self.bytes_mut().iter_mut().for_each(truth);
        }
        written
    }

    pub(crate) fn zeros(signature: Signature) -> Result<Self, TensorError> {
        let bytes = signature.bytes();
        let memory = Buffer::try_zeroed(bytes).ok_or(TensorError::OutOfMemory(bytes))?;
        Ok(Self { signature, memory })
    }

    /// Like [`Self::zeros`], but aborts if memory runs out, as an ordinary allocation does. Use it
    /// only for the shape of a tensor that is already in memory, and never for one from outside
    /// input.
    fn zeros_or_abort(signature: Signature) -> Self {
        Self { memory: Buffer::zeroed(signature.bytes()), signature }
    }

    pub(crate) fn filled(signature: Signature, value: f64) -> Self {
        let mut tensor = Self::zeros_or_abort(signature);
        with_element!(tensor.dtype(), T => tensor.slice_mut::<T>().fill(T::from_float(value)));
        tensor
    }

    /// The type of the elements.
    pub fn dtype(&self) -> Dtype {
        self.signature.dtype
    }

    /// The size of each dimension. It is empty for a scalar.
    pub fn shape(&self) -> &[usize] {
        &self.signature.shape
    }

    /// Returns the elements in row-major order. Fails if the tensor does not hold `T`.
    pub fn values<T: Element>(&self) -> Result<&[T], TensorError> {
        self.expect::<T>()?;
        Ok(self.slice())
    }

    /// Like [`Self::values`], but for changing the elements in place.
    pub fn values_mut<T: Element>(&mut self) -> Result<&mut [T], TensorError> {
        self.expect::<T>()?;
        Ok(self.slice_mut())
    }

    /// The elements as little-endian bytes, in row-major order.
    pub fn bytes(&self) -> &[u8] {
        &self.memory
    }

    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.memory
    }

    pub(crate) fn signature(&self) -> &Signature {
        &self.signature
    }

    /// Returns `len` elements from index `start`. `T` must be this tensor's type.
    pub(crate) fn part<T: Element>(&self, start: usize, len: usize) -> &[T] {
        bytemuck::checked::cast_slice(
            &self.bytes()[start * size_of::<T>()..][..len * size_of::<T>()],
        )
    }

    pub(crate) fn part_mut<T: Element>(&mut self, start: usize, len: usize) -> &mut [T] {
        let bytes = &mut self.bytes_mut()[start * size_of::<T>()..][..len * size_of::<T>()];
        bytemuck::checked::cast_slice_mut(bytes)
    }

    pub(crate) fn slice<T: Element>(&self) -> &[T] {
        self.part(0, self.signature.elements())
    }

    pub(crate) fn slice_mut<T: Element>(&mut self) -> &mut [T] {
        self.part_mut(0, self.signature.elements())
    }

    fn expect<T: Element>(&self) -> Result<(), TensorError> {
        if self.dtype() != T::DTYPE {
            return Err(TensorError::Dtype { actual: self.dtype(), wanted: T::DTYPE });
        }
        Ok(())
    }
}

impl Clone for Tensor {
    fn clone(&self) -> Self {
        let mut copy = Self::zeros_or_abort(self.signature.clone());
        copy.bytes_mut().copy_from_slice(self.bytes());
        copy
    }
}

impl PartialEq for Tensor {
    fn eq(&self, other: &Self) -> bool {
        self.signature == other.signature && self.bytes() == other.bytes()
    }
}

impl Eq for Tensor {}

/// Leaves the values out: a trained tensor is a secret.
impl fmt::Debug for Tensor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Tensor({})", self.signature)
    }
}
