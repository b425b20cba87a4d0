//! Each open login holds a connection to the verifier, which allows a host only so many. So the
//! prompts that local users leave open must not take them all.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::locks::lock;
use crate::verifier::{Facts, Rights};

const MOST_PER_USER: u32 = 32;
const MOST_IN_ALL: u32 = 256;

#[derive(Clone, Default)]
pub struct Turns(Arc<Mutex<HashMap<String, u32>>>);

/// A login's place in the count, until it is dropped.
pub struct Turn(Option<(Turns, String)>);

impl Turns {
    /// Counts a login against the local user who has caused it, if one has. `None`: too many.
    pub fn for_login(&self, facts: &Facts) -> Option<Turn> {
        match (facts.rights, facts.ruser.as_deref()) {
            (Rights::OwnAccount, _) => self.take(facts.user.id.name()),
            (Rights::Anyone, Some(invoker)) if invoker != "root" => self.take(invoker),
            (Rights::Anyone, _) => Some(Turn(None)),
        }
    }

    pub fn take(&self, user: &str) -> Option<Turn> {
        let mut turns = lock(&self.0);
        let held = turns.get(user).copied().unwrap_or(0);
        (held < MOST_PER_USER && turns.values().sum::<u32>() < MOST_IN_ALL).then(|| {
            turns.insert(user.into(), held + 1);
            Turn(Some((self.clone(), user.into())))
        })
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some((turns, user)) = &self.0 {
            let mut turns = lock(&turns.0);
            match turns.get_mut(user) {
                Some(held) if *held > 1 => *held -= 1,
                _ => drop(turns.remove(user)),
            }
        }
    }
}
