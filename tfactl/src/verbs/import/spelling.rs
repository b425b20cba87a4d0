//! Letter case means nothing in a principal name such as `Alice@corp.example`, but it does in the
//! name of a Unix account.

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap};

use nix::errno::Errno;
use nix::unistd::User;

use crate::system::doctor::accounts;

/// The accounts that the host lists, by their names in lower case. They are read on first use.
#[derive(Default)]
pub struct Spellings(OnceCell<HashMap<String, BTreeSet<String>>>);

impl Spellings {
    /// Returns the one account that differs from `name` only in case, unless `name` itself exists.
    pub fn account(&self, name: &str) -> Option<String> {
        // Some NSS modules report "no such entry" as an error.
        if !matches!(User::from_name(name), Ok(None) | Err(Errno::ENOENT)) {
            return None;
        }
        // Unicode's rules would turn some other letters, such as the Kelvin sign, into ASCII.
        let lower = name.to_ascii_lowercase();
        let mut found = self.listed().get(&lower).cloned().unwrap_or_default();
        // A directory service may not list its accounts.
        found.extend(User::from_name(&lower).ok().flatten().map(|user| user.name));
        found.pop_first().filter(|_| found.is_empty())
    }

    fn listed(&self) -> &HashMap<String, BTreeSet<String>> {
        self.0.get_or_init(|| {
            let mut listed: HashMap<_, BTreeSet<_>> = HashMap::new();
            for name in accounts::names().unwrap_or_default() {
                listed.entry(name.to_ascii_lowercase()).or_default().insert(name);
            }
            listed
        })
    }
}
