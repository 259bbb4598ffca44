//! Creates files that only their owner can open, by each system's own means.

use std::fs::File;
use std::io;
use std::path::Path;

#[cfg(unix)]
pub(crate) fn create(path: &Path) -> io::Result<File> {
    use std::os::unix::fs::OpenOptionsExt;

    File::options().write(true).create_new(true).mode(0o600).open(path)
}

/// The file's access list has only this account, and inherits nothing from its folder.
#[cfg(windows)]
pub(crate) fn create(path: &Path) -> io::Result<File> {
    use std::os::windows::fs::OpenOptionsExt;

    use windows_permissions::constants::{AccessRights, SeObjectType, SecurityInformation};
    use windows_permissions::utilities::current_process_sid;
    use windows_permissions::{LocalBox, SecurityDescriptor, wrappers};

    const FILE_SHARE_DELETE: u32 = 4;

    let descriptor: LocalBox<SecurityDescriptor> =
        format!("D:P(A;;FA;;;{})", current_process_sid()?).parse()?;
    let rights = AccessRights::GenericWrite | AccessRights::ReadControl | AccessRights::WriteDac;
    // The file starts with its folder's access list. It is shared only for renaming, so nobody can
    // open it in that moment and read it later.
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .access_mode(rights.bits())
        .share_mode(FILE_SHARE_DELETE)
        .open(path)?;
    let parts = SecurityInformation::Dacl | SecurityInformation::ProtectedDacl;
    let (kind, list) = (SeObjectType::SE_FILE_OBJECT, descriptor.dacl());
    wrappers::SetSecurityInfo(&mut file, kind, parts, None, None, list, None)
        .inspect_err(|_| drop(std::fs::remove_file(path)))?;
    Ok(file)
}

/// Whether an account other than this one, the system and its administrators is granted any access.
#[cfg(windows)]
pub fn is_open_to_others(file: &File) -> io::Result<bool> {
    use windows_permissions::constants::{AceType, SeObjectType, SecurityInformation};
    use windows_permissions::utilities::current_process_sid;
    use windows_permissions::wrappers;

    const SYSTEM: &str = "S-1-5-18";
    const ADMINISTRATORS: &str = "S-1-5-32-544";
    const OWNER_RIGHTS: &str = "S-1-3-4";

    let descriptor =
        wrappers::GetSecurityInfo(file, SeObjectType::SE_FILE_OBJECT, SecurityInformation::Dacl)?;
    // Without a list, as on FAT, everyone has access.
    let Some(list) = descriptor.dacl() else { return Ok(true) };
    let own = current_process_sid()?.to_string();
    let trusted = [own.as_str(), SYSTEM, ADMINISTRATORS, OWNER_RIGHTS];
    Ok((0..list.len())
        .filter_map(|index| list.get_ace(index))
        .filter(|entry| entry.ace_type() == AceType::ACCESS_ALLOWED_ACE_TYPE)
        .any(|entry| entry.sid().is_none_or(|sid| !trusted.contains(&sid.to_string().as_str()))))
}
