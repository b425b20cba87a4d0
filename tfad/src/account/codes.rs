//! Codes that work once and are kept only as hashes: recovery, scratch and invitation codes.

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use tfad_api::secret::Secret;
use zeroize::Zeroizing;

use super::KeyBytes;
use crate::random;

/// The length of a full-strength code: 66 bits. It has only digits, so that it can be typed on a
/// console with any keyboard layout, and be told from the end of a password.
pub const STRONG_DIGITS: usize = 20;
pub const SCRATCH_DIGITS: usize = 8;
pub const RECOVERY_CODES: usize = 10;
const GROUP: usize = 5;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CodeSet {
    /// The key of the hashes. Each set has its own, so that the hashes outlive a change of the
    /// sealing key.
    key: KeyBytes,
    codes: Vec<Code>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Code {
    hash: String,
    spent: bool,
    /// Of a scratch code: the id of the device that it was imported with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    device: Option<String>,
}

#[derive(Debug, PartialEq)]
pub enum Spending {
    Spent,
    AlreadySpent,
    Unknown,
}

impl CodeSet {
    pub fn empty() -> Result<Self, random::Error> {
        let key = KeyBytes::random(32)?;
        let codes = Vec::new();
        Ok(Self { key, codes })
    }

    /// A set of full-strength codes, and the codes as they are shown.
    pub fn generate(count: usize) -> Result<(Self, Vec<Secret>), random::Error> {
        let mut set = Self::empty()?;
        let mut shown = Vec::new();
        for _ in 0..count {
            let groups = (0..STRONG_DIGITS / GROUP).map(|_| random::digits(GROUP));
            let groups = Zeroizing::new(groups.collect::<Result<Vec<_>, _>>()?);
            let code = Secret::from(groups.join("-"));
            set.add(code.expose());
            shown.push(code);
        }
        Ok((set, shown))
    }

    pub fn id(&self) -> String {
        self.key.id()
    }

    /// Adds a code unless the set knows it, spent or not. Returns whether it was new.
    pub fn add(&mut self, code: &str) -> bool {
        let is_new = self.find(code).is_none();
        if is_new {
            let hash = self.key.hash(&plain(code));
            self.codes.push(Code { hash, spent: false, device: None });
        }
        is_new
    }

    pub fn holds(&self, code: &str) -> bool {
        self.find(code).is_some_and(|at| !self.codes[at].spent)
    }

    pub fn spend(&mut self, code: &str) -> Spending {
        match self.find(code) {
            Some(at) if std::mem::replace(&mut self.codes[at].spent, true) => {
                Spending::AlreadySpent
            }
            Some(_) => Spending::Spent,
            None => Spending::Unknown,
        }
    }

    /// Adds the scratch codes that came with a device. Returns how many were new.
    pub fn add_all(&mut self, codes: &[Secret], device: &str) -> usize {
        let known = self.codes.len();
        for code in codes {
            self.add(code.expose());
        }
        let new = &mut self.codes[known..];
        new.iter_mut().for_each(|code| code.device = Some(device.into()));
        new.len()
    }

    /// Spends those of a device's scratch codes that are not `left`. Returns whether any were.
    pub fn spend_all_but(&mut self, left: &[Secret], device: &str) -> bool {
        let before = self.left();
        let left: Vec<usize> = left.iter().filter_map(|code| self.find(code.expose())).collect();
        for (at, code) in self.codes.iter_mut().enumerate() {
            code.spent |= code.device.as_deref() == Some(device) && !left.contains(&at);
        }
        self.left() < before
    }

    /// Merges in `other`, which is this same set at another time.
    pub fn merge(&mut self, other: Self) {
        for code in other.codes {
            match self.codes.iter_mut().find(|own| own.hash == code.hash) {
                Some(own) => own.spent |= code.spent,
                None => self.codes.push(code),
            }
        }
    }

    pub fn spend_all(&mut self) {
        self.codes.iter_mut().for_each(|code| code.spent = true);
    }

    pub fn left(&self) -> u32 {
        self.codes.iter().map(|code| u32::from(!code.spent)).sum()
    }

    fn find(&self, code: &str) -> Option<usize> {
        let hash = self.key.hash(&plain(code));
        self.codes.iter().position(|known| same(&known.hash, &hash))
    }
}

/// A typed code without its spaces and hyphens.
pub fn plain(typed: &str) -> Zeroizing<String> {
    let mut code = Zeroizing::new(String::with_capacity(typed.len()));
    code.extend(typed.chars().filter(|&c| !c.is_whitespace() && c != '-'));
    code
}

/// Whether two texts are equal. The time that it takes depends only on their lengths.
pub fn same(one: &str, other: &str) -> bool {
    one.as_bytes().ct_eq(other.as_bytes()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_works_once_however_it_is_spaced() {
        let (mut set, codes) = CodeSet::generate(2).unwrap();
        let code = codes[0].expose();
        assert_eq!(set.spend(&code.replace('-', " ")), Spending::Spent);
        assert_eq!(set.spend(code), Spending::AlreadySpent);
        assert!(!set.holds(code) && set.holds(codes[1].expose()));
        assert!(!set.add(code));
        assert_eq!(set.left(), 1);
    }

    #[test]
    fn a_devices_scratch_codes_are_spent_but_for_those_that_its_file_still_has() {
        let mut set = CodeSet::empty().unwrap();
        let codes = ["1", "2"].map(Secret::from);
        set.add_all(&codes, "phone");
        assert!(!set.spend_all_but(&codes, "phone") && set.spend_all_but(&codes[1..], "phone"));
        assert!(!set.holds("1") && set.holds("2"));
    }

    #[test]
    fn a_set_does_not_hold_its_codes() {
        let (set, codes) = CodeSet::generate(1).unwrap();
        let code = plain(codes[0].expose());
        assert_eq!(code.len(), STRONG_DIGITS);
        assert!(!serde_json::to_string(&set).unwrap().contains(code.as_str()));
    }
}
