//! Creates, reads and rotates the file that holds a client's secret keys.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use keyfold_api::{CampaignId, Client, KeyRotation};
use keyfold_model::atomic::AtomicFile;
use keyfold_protocol::{ClientKeys, Digest, Handover, Identity, system_rng};
use serde::{Deserialize, Serialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use crate::connection::{Connection, Login};
use crate::{BoxError, Error, Ledger, Result, Server};

const FORMAT: &str = "keyfold-client-key";
const VERSION: u32 = 1;
const MAX_BYTES: usize = 4096;

/// A client's secret keys, usually kept in a file.
///
/// Anyone who has the file can act as that client. Use a separate file for each deployment.
#[derive(Clone, Debug)]
pub struct KeyFile {
    pub(crate) keys: Arc<ClientKeys>,
    /// The file, with any link resolved. Temporary keys have none.
    pub(crate) path: Option<PathBuf>,
    /// Whether the file noted a privacy budget when it was read.
    pub(crate) has_budget: bool,
    /// Where temporary keys count their attempts in private campaigns.
    unsaved_attempts: Ledger,
}

/// The fields that every version of a key file has: the format's name and its version.
#[derive(Serialize, Deserialize)]
struct FileHeader {
    format: String,
    version: u32,
}

/// The JSON of a key file. Its secret keys are wiped from memory when it is dropped.
#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
struct FileContent {
    #[zeroize(skip)]
    #[serde(flatten)]
    header: FileHeader,
    #[serde(with = "hex")]
    signing_key: [u8; 32],
    #[serde(with = "hex")]
    exchange_key: [u8; 32],
    /// The fingerprint of the site's list, so that a lost list is not mistaken for a new site's.
    #[zeroize(skip)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    list: Option<Digest>,
    /// Set once the keys have been used with a privacy budget, so that they are not used without it.
    #[zeroize(skip)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    has_budget: bool,
}

impl FileContent {
    fn keys(&self) -> Arc<ClientKeys> {
        Arc::new(ClientKeys::from_bytes(&self.signing_key, &self.exchange_key))
    }

    /// Writes it to a private file, which appears under `path` once it is committed.
    fn stage(&self, path: &Path) -> io::Result<AtomicFile> {
        let mut file = AtomicFile::private(path)?;
        serde_json::to_writer_pretty(&mut file, self)?;
        writeln!(file)?;
        Ok(file)
    }
}

impl KeyFile {
    /// Reads a key file, or creates it with new keys, for this account alone. It never overwrites one.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let created =
            path.try_exists().and_then(|exists| if exists { Ok(()) } else { create(path) });
        created.map_err(|error| Error::file(path, error))?;
        Self::existing(path)
    }

    /// Reads a key file, and fails if there is none.
    pub fn existing(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let content = read(path).map_err(|cause| Error::file(path, cause))?;
        let (keys, has_budget) = (content.keys(), content.has_budget);
        // A pipe, such as a shell's `<(…)`, has no other name.
        let path = Some(fs::canonicalize(path).unwrap_or_else(|_| path.into()));
        Ok(Self { keys, path, has_budget, unsaved_attempts: Ledger::in_memory() })
    }

    /// New keys that are kept in no file, for a client that need not outlive its process.
    pub fn temporary() -> Self {
        let keys = Arc::new(ClientKeys::generate(&mut system_rng()));
        Self { keys, path: None, has_budget: false, unsaved_attempts: Ledger::in_memory() }
    }

    /// Replaces an enrolled client's keys, both in its file and at the server.
    ///
    /// The client keeps its id and its campaigns. A process that still runs with the old keys
    /// fails, and peers that pinned the old identity must pin the new one. So must every list that has
    /// it, this site's own too: see [`Self::set_list`].
    ///
    /// The new keys are first saved under the file's name with `.next` added, so after any failure
    /// it is safe to call this again.
    pub async fn rotate(server: Server, path: impl AsRef<Path>) -> Result<Self> {
        let (path, next_path) = (path.as_ref(), path.as_ref().with_added_extension("next"));
        let content = read(path).map_err(|cause| Error::file(path, cause))?;
        let (old, next) = (content.keys(), Self::open(&next_path)?);
        if content.list.is_some() || content.has_budget {
            amend(&next_path, |next| {
                (next.list, next.has_budget) = (content.list, content.has_budget)
            })?;
        }
        let Handover { previous, identity, exchange_key, signatures } = old.hand_over(&next.keys);
        let [previous_signature, signature] = signatures;
        let request = KeyRotation {
            previous_identity: previous,
            previous_signature,
            identity,
            exchange_key,
            signature,
        };
        let connection = Connection::new(server, Login::Keys(old));
        connection.call_anonymously::<Client>("key-rotations", &request).await?;
        fs::rename(next_path, path).map_err(|error| Error::file(path, error))?;
        Self::open(path)
    }

    /// The public key by which peers can pin this client.
    pub fn identity(&self) -> Identity {
        self.keys.identity()
    }

    /// Notes in the file that these keys go with a privacy budget.
    pub(crate) fn record_budget(&self) -> Result<()> {
        let path = self.path.as_ref().filter(|_| !self.has_budget);
        path.map_or(Ok(()), |path| amend(path, |content| content.has_budget = true))
    }

    /// Whether these keys have joined this campaign as a private one, without a budget.
    pub(crate) fn has_attempts_in(&self, campaign: CampaignId) -> Result<bool> {
        let statement = match self.attempts_path() {
            None => self.unsaved_attempts.statement(),
            Some(path) if Ledger::has_existed(&path) => Ledger::read(path)?,
            Some(_) => return Ok(false),
        };
        Ok(statement.reservations.iter().any(|it| it.campaign == campaign))
    }

    fn attempts_path(&self) -> Option<PathBuf> {
        self.path.as_ref().map(|path| path.with_added_extension("attempts"))
    }

    /// The ledger beside the key file, in which a site without a budget counts its attempts.
    pub(crate) fn attempts(&self) -> Result<Ledger> {
        let Some(path) = self.attempts_path() else { return Ok(self.unsaved_attempts.clone()) };
        let remedy = "A site without a privacy budget counts its attempts there, beside its keys";
        Ledger::open_or_start(&path).map_err(|error| match error {
            Error::File { path, cause } => Error::file(&path, format!("{cause}. {remedy}")),
            other => other,
        })
    }
}

/// The fingerprint of the list that the key file at `path` goes with, if it has had one.
pub(crate) fn recorded_list(path: &Path) -> Result<Option<Digest>> {
    read(path).map(|content| content.list).map_err(|cause| Error::file(path, cause))
}

/// Notes a list's fingerprint in the key file at `path`.
pub(crate) fn record_list(path: &Path, fingerprint: Digest) -> Result<()> {
    amend(path, |content| content.list = Some(fingerprint))
}

/// Changes what the key file at `path` notes. Its keys and permissions stay.
fn amend(path: &Path, change: impl FnOnce(&mut FileContent)) -> Result<()> {
    let record = || -> Result<(), BoxError> {
        let (mut content, permissions) = (read(path)?, fs::metadata(path)?.permissions());
        change(&mut content);
        content.stage(path)?.commit()?;
        Ok(fs::set_permissions(path, permissions)?)
    };
    record().map_err(|cause| Error::file(path, cause))
}

fn create(path: &Path) -> io::Result<()> {
    let [signing_key, exchange_key] = *ClientKeys::generate(&mut system_rng()).to_bytes();
    let header = FileHeader { format: FORMAT.into(), version: VERSION };
    let content = FileContent { header, signing_key, exchange_key, list: None, has_budget: false };
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    fs::create_dir_all(folder)?;
    content.stage(&path)?.commit_if_absent()
}

fn read(path: &Path) -> Result<FileContent, BoxError> {
    let file = File::open(path)?;
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_BYTES));
    (&file).take(MAX_BYTES as u64).read_to_end(&mut bytes)?;
    let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);

    // The parser's errors are dropped, because they may quote the keys.
    let header =
        serde_json::from_slice::<FileHeader>(json).ok().filter(|header| header.format == FORMAT);
    let version = header.ok_or("this is not a whole Keyfold key file in UTF-8")?.version;
    if version != VERSION {
        return Err(format!("this key file has version {version}, which needs a newer SDK").into());
    }
    let content: FileContent =
        serde_json::from_slice(json).map_err(|_| "the keys in this file are damaged")?;

    // A group may read it, because that is how Kubernetes hands a secret to a container.
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&file.metadata()?) & 0o037 != 0 {
        return Err("other users have access to this key file: run `chmod 600` on it".into());
    }
    // Earlier releases left key files with their folder's access list, so those must still open.
    #[cfg(windows)]
    if keyfold_model::atomic::is_open_to_others(&file).unwrap_or(false) {
        tracing::warn!(
            "other accounts have access to {}: run `icacls FILE /inheritance:r /grant:r %USERNAME%:F`",
            path.display()
        );
    }
    Ok(content)
}

#[cfg(test)]
#[cfg(unix)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    /// The first secret of RFC 8032, section 7.1.
    const VERSION_1: &str = r#"{
      "format": "keyfold-client-key", "version": 1,
      "signing_key": "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60",
      "exchange_key": "77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a"
    }"#;

    fn open(content: &str, mode: u32) -> Result<KeyFile> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, content).unwrap();
        fs::set_permissions(&file, PermissionsExt::from_mode(mode)).unwrap();
        let opened = KeyFile::open(&file);
        assert_eq!(fs::read_to_string(&file).unwrap(), content);
        opened
    }

    #[test]
    fn a_new_file_is_private_and_gives_the_same_identity_again() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("keys/client.key");
        let identity = KeyFile::open(&path).unwrap().identity();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(KeyFile::open(&path).unwrap().identity(), identity);
        assert_ne!(KeyFile::open(folder.path().join("other.key")).unwrap().identity(), identity);
    }

    #[test]
    fn version_1_opens_also_as_windows_saves_it() {
        for content in [VERSION_1, &format!("\u{feff}{}", VERSION_1.replace('\n', "\r\n"))] {
            let identity = open(content, 0o600).unwrap().identity().to_string();
            assert_eq!(
                identity,
                "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"
            );
        }
    }

    #[test]
    fn a_bad_file_is_named_and_neither_quoted_nor_replaced() {
        let cases = [
            (VERSION_1.into(), 0o644, "chmod 600"),
            (VERSION_1[..100].into(), 0o600, "not a whole Keyfold key file"),
            (VERSION_1.replace(": 1,", ": 2,"), 0o600, "newer SDK"),
            (VERSION_1.replace("7f60", "7fzz"), 0o600, "damaged"),
        ];
        for (content, mode, cause) in cases {
            let message = open(&content, mode).unwrap_err().to_string();
            assert!(message.contains(cause) && !message.contains("9d61"), "{message}");
        }
    }
}
