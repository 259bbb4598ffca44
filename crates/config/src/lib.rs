//! The configuration that the `keyfold` command and the Python package share.
//!
//! Both fill in these plain structs from their own arguments, so that a profile, a variable or a
//! policy option means the same in each.

mod folder;
mod ledger;
mod policy;
mod profiles;
pub mod secrets;
mod target;

pub use folder::config_folder;
pub use ledger::{ledger_path, open_ledger};
pub use policy::PolicyOptions;
pub use profiles::{LOCAL_PROFILE, Profile, Profiles, SavedSignOn};
pub use target::{CREDENTIAL, Target, Trust};
