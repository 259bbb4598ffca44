//! Reads a whole file, unless it is over a limit. A wrong path, such as that of a data set or a
//! device, then gives an error and does not fill the memory.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// The limit on a file of certificates, secrets or profiles.
pub const MAX_SETTINGS_BYTES: u64 = 16 << 20;

/// Reads a file of at most `limit` bytes. It may be a pipe, whose length is not known beforehand.
pub fn read(path: impl AsRef<Path>, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        let cause = format!("it is over {limit} bytes, which is the limit for such a file");
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, cause));
    }
    Ok(bytes)
}

/// As [`read`], for text in UTF-8.
pub fn read_text(path: impl AsRef<Path>, limit: u64) -> io::Result<String> {
    io::read_to_string(&read(path, limit)?[..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_may_reach_the_limit_and_is_never_cut() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "four").unwrap();
        assert_eq!(read_text(&file, 4).unwrap(), "four");
        assert_eq!(read(&file, 3).unwrap_err().kind(), io::ErrorKind::FileTooLarge);
    }
}
