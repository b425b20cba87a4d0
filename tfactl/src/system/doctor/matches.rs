//! sshd's settings for many users. sshd is asked once for each set of users that its `Match` blocks
//! treat alike.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use glob::Pattern;

use crate::error::Result;
use crate::system::sshd::Sshd;
use crate::system::sshd::settings::Settings;

pub struct Matches<'a> {
    sshd: &'a Sshd,
    /// Every word of the blocks' criteria. `None` if one has a syntax that only sshd can judge.
    patterns: Option<Vec<Pattern>>,
    /// The settings found so far, keyed by whether each pattern fits the user's name, and any of
    /// their groups.
    known: BTreeMap<Vec<[bool; 2]>, Settings>,
}

impl<'a> Matches<'a> {
    pub fn new(sshd: &'a Sshd) -> Self {
        let criteria = sshd.blocks.iter().map(|block| &block.criteria);
        let words = criteria.flat_map(|it| it.split([' ', '\t', ',', '=', '!']));
        let pattern = |word: &str| {
            let is_plain = !word.contains(['"', '\'', '\\', '[']);
            Pattern::new(word).ok().filter(|_| is_plain)
        };
        Self { sshd, patterns: words.map(pattern).collect(), known: BTreeMap::new() }
    }

    /// Whether an account's groups can make a difference to sshd.
    pub fn names_groups(&self) -> bool {
        const LISTS: [&str; 2] = ["AllowGroups", "DenyGroups"];
        let Sshd { settings, blocks, .. } = self.sshd;
        LISTS.iter().any(|list| !settings.get(list).is_empty())
            || blocks.iter().any(|block| {
                block.criteria.to_ascii_lowercase().contains("group")
                    || LISTS.iter().any(|list| block.sets(list))
            })
    }

    pub fn settings_for(&mut self, user: &str, groups: &[String]) -> Result<&Settings> {
        if self.patterns.is_none() {
            self.known.clear();
        }
        let fits = |it: &Pattern| [it.matches(user), groups.iter().any(|name| it.matches(name))];
        let key = self.patterns.iter().flatten().map(fits).collect();
        Ok(match self.known.entry(key) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(self.sshd.settings_for(user)?),
        })
    }
}
