//! Keeps a site's list: the one set of sites over which it lets its answers be summed.
//!
//! The list is a pin file beside the key file, and the key file holds its fingerprint. So a list that
//! has been lost or edited is noticed, and is never replaced by the next one that a server proposes.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use keyfold_model::atomic::AtomicFile;
use keyfold_model::bounded;
use keyfold_protocol::Identity;

use crate::key_file::{record_list, recorded_list};
use crate::{BoxError, Error, KeyFile, Pins, Result};

/// The first line of a list's file, with the format's version. To a pin file's reader it is a comment.
const HEADER: &str = "# keyfold-list 1\n";
const MAX_SITES: usize = 1024;
const MAX_BYTES: u64 = 1 << 20;
/// With longer notes, the largest list would not fit in its file.
const MAX_NOTE_CHARS: usize = 200;
const REMEDY: &str = "Restore it, or set it again with `keyfold key list --set`";

impl KeyFile {
    /// The sites with which this one answers questions and evaluations, itself included. There are
    /// none until its first such round, or until they are set.
    ///
    /// It fails if the list has been lost or edited.
    pub fn list(&self) -> Result<Option<Pins>> {
        let Some(key_file) = &self.path else { return Ok(None) };
        let (recorded, path) = (recorded_list(key_file)?, list_path(key_file));
        let list = read(&path).map_err(|cause| Error::file(&path, format!("{cause}. {REMEDY}")))?;
        let fault = match (&list, recorded) {
            (None, Some(_)) => "this site's list is lost",
            (Some(list), Some(recorded)) if list.fingerprint() != recorded => {
                "this site's list is not the one that its key file records"
            }
            _ => return Ok(list),
        };
        Err(Error::file(&path, format!("{fault}. {REMEDY}")))
    }

    /// Replaces the site's list by `sites` and this site itself, and returns that.
    ///
    /// **The totals over the new list, less those over the old one, expose each site that has joined
    /// or left.** Only the site's own operator should call this.
    pub fn set_list(&self, sites: &Pins) -> Result<Pins> {
        let Some(key_file) = &self.path else {
            return Err(Error::file(Path::new("temporary keys"), "they keep no list"));
        };
        let own = (self.identity(), "");
        let noted = [own].into_iter().chain(sites.iter());
        let shorten = |note: &str| note.chars().take(MAX_NOTE_CHARS).collect();
        let list = Pins::from_iter(noted.map(|(identity, note)| (identity, shorten(note))));
        let path = list_path(key_file);
        if list.identities().len() > MAX_SITES {
            return Err(Error::file(&path, format!("a list may have {MAX_SITES} sites at most")));
        }
        stage(&path, &list).and_then(AtomicFile::commit).map_err(|it| Error::file(&path, it))?;
        record_list(key_file, list.fingerprint())?;
        Ok(list)
    }
}

/// A participant's access to its site's list.
#[derive(Clone)]
pub(crate) struct SiteList {
    keys: KeyFile,
    /// The list of temporary keys, which lasts only as long as the participant.
    unsaved: Option<Pins>,
}

impl SiteList {
    pub(crate) fn new(keys: KeyFile) -> Self {
        Self { keys, unsaved: None }
    }

    /// The site's list, and whether it has only now been saved, as the `proposed` one.
    pub(crate) fn get_or_fix(&mut self, proposed: &[Identity]) -> Result<(Pins, bool)> {
        let proposed = Pins::from_iter(proposed.iter().map(|&site| (site, String::new())));
        let Some(key_file) = &self.keys.path else {
            return Ok((self.unsaved.get_or_insert(proposed).clone(), false));
        };
        let (path, is_new) = (list_path(key_file), self.keys.list()?.is_none());
        if is_new {
            // Another process with these keys may be quicker. Its list then counts.
            let saved = stage(&path, &proposed).and_then(AtomicFile::commit_if_absent);
            let failed =
                |error| format!("this site's list cannot be saved beside its keys: {error}");
            saved.map_err(|error| Error::file(&path, failed(error)))?;
        }
        let list =
            self.keys.list()?.ok_or_else(|| Error::file(&path, "it has just been deleted"))?;
        // This also makes up for a crash between the two files.
        if recorded_list(key_file)?.is_none() {
            record_list(key_file, list.fingerprint())?;
        }
        Ok((list, is_new))
    }
}

fn list_path(key_file: &Path) -> PathBuf {
    key_file.with_added_extension("list")
}

fn read(path: &Path) -> Result<Option<Pins>, BoxError> {
    let text = match bounded::read_text(path, MAX_BYTES) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        text => text?,
    };
    if text.trim_start_matches('\u{feff}').lines().next() != HEADER.lines().next() {
        return Err("this is not a site's list, or it needs a newer release".into());
    }
    Ok(Some(text.parse()?))
}

fn stage(path: &Path, list: &Pins) -> io::Result<AtomicFile> {
    let mut file = AtomicFile::new(path)?;
    write!(file, "{HEADER}{list}")?;
    Ok(file)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn site() -> (tempfile::TempDir, KeyFile, Vec<Identity>) {
        let folder = tempfile::tempdir().unwrap();
        let keys = KeyFile::open(folder.path().join("site.key")).unwrap();
        let mut sites = vec![keys.identity(), Identity([1; 32]), Identity([2; 32])];
        sites.sort();
        (folder, keys, sites)
    }

    fn meet(keys: &KeyFile, proposed: &[Identity]) -> Result<(Vec<Identity>, bool)> {
        let (list, is_new) = SiteList::new(keys.clone()).get_or_fix(proposed)?;
        Ok((list.identities().collect(), is_new))
    }

    #[test]
    fn the_first_list_stays_and_so_do_the_keys() {
        let (folder, keys, sites) = site();
        assert_eq!(keys.list().unwrap(), None);
        assert_eq!(meet(&keys, &sites).unwrap(), (sites.clone(), true));

        let again = KeyFile::open(folder.path().join("site.key")).unwrap();
        assert_eq!(again.identity(), keys.identity());
        assert_eq!(meet(&again, &sites[..2]).unwrap(), (sites, false));
    }

    #[test]
    fn a_lost_or_edited_list_is_refused_until_the_operator_sets_one() {
        let (folder, keys, sites) = site();
        meet(&keys, &sites).unwrap();
        let path = folder.path().join("site.key.list");
        let saved = fs::read_to_string(&path).unwrap();
        for (content, cause) in [
            (Some(format!("{saved}{}", Identity([3; 32]))), "not the one"),
            (Some(saved.replace("list 1", "list 2")), "newer release"),
            (Some(HEADER.into()), "no identity"),
            (None, "lost"),
        ] {
            content.map_or_else(|| fs::remove_file(&path), |it| fs::write(&path, it)).unwrap();
            let message = meet(&keys, &sites).unwrap_err().to_string();
            assert!(message.contains(cause) && message.contains("--set"), "{message}");
        }
        assert!(!path.exists());

        let set = keys.set_list(&Pins::from_iter([(Identity([1; 32]), "north".into())])).unwrap();
        assert!(set.identities().len() == 2 && set.identities().any(|it| it == keys.identity()));
        assert_eq!(meet(&keys, &sites).unwrap(), (set.identities().collect(), false));
    }

    #[test]
    fn the_largest_list_can_be_read_again_whatever_its_notes() {
        let (_folder, keys, _) = site();
        let peers = |count: u16| {
            let identity = |number: u16| format!("{number:064}").parse().unwrap();
            Pins::from_iter((0..count).map(|number| (identity(number), "🏥".repeat(999))))
        };
        keys.set_list(&peers(1023)).unwrap();
        assert!(keys.set_list(&peers(1024)).unwrap_err().to_string().contains("1024 sites"));
        assert_eq!(keys.list().unwrap().unwrap().identities().len(), 1024);
    }

    #[test]
    fn a_crash_before_the_key_file_is_written_is_made_up_for() {
        let (folder, keys, sites) = site();
        let key_file = folder.path().join("site.key");
        let before = fs::read(&key_file).unwrap();
        meet(&keys, &sites).unwrap();
        fs::write(&key_file, before).unwrap();

        assert_eq!(meet(&keys, &sites[..2]).unwrap(), (sites.clone(), false));
        fs::remove_file(list_path(&key_file)).unwrap();
        assert!(meet(&keys, &sites).is_err());
    }

    #[test]
    fn temporary_keys_keep_a_list_for_one_run() {
        let mut list = SiteList::new(KeyFile::temporary());
        let (first, _) = list.get_or_fix(&[Identity([1; 32])]).unwrap();
        assert_eq!(list.get_or_fix(&[Identity([2; 32])]).unwrap(), (first, false));
    }
}
