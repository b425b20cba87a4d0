//! What this one verifier has seen of each joined host since it started. None of it is stored.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use jiff::Timestamp;
use tfad_api::admin::HostCounts;

use crate::locks::lock;
use crate::verifier::budget::Usage;

#[derive(Default)]
pub struct Attendance(Mutex<HashMap<String, Arc<Presence>>>);

#[derive(Default)]
pub struct Presence {
    pub usage: Arc<Usage>,
    pub counts: Mutex<HostCounts>,
    pub last_contact: Mutex<Option<Timestamp>>,
    /// When the host's next login may begin, while it is over its budget of log lines.
    pub next_turn: Mutex<Option<Instant>>,
    /// When the log last said that the host is over a budget.
    pub warned: Mutex<Option<Instant>>,
}

impl Attendance {
    pub fn of(&self, name: &str) -> Arc<Presence> {
        lock(&self.0).entry(name.into()).or_default().clone()
    }

    pub fn find(&self, name: &str) -> Option<Arc<Presence>> {
        lock(&self.0).get(name).cloned()
    }

    /// The hosts that have a connection open.
    pub fn connected(&self) -> usize {
        lock(&self.0).values().filter(|it| lock(&it.counts).connections > 0).count()
    }
}
