//! Serialises a short array as hexadecimal. A roster has hundreds, so this allocates nothing.

pub(crate) use hex::deserialize;
use serde::Serializer;
use serde::ser::Error;

/// The length of a signature, the longest such array.
const MAX_BYTES: usize = 64;

pub(crate) fn serialize<S: Serializer, const N: usize>(
    bytes: &[u8; N],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    const { assert!(N <= MAX_BYTES) };
    let digits = &mut [0; 2 * MAX_BYTES][..2 * N];
    hex::encode_to_slice(bytes, digits).map_err(Error::custom)?;
    serializer.serialize_str(str::from_utf8(digits).map_err(Error::custom)?)
}
