//! Reading the audit log.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Who, methods};
use crate::audit::Event;

methods! {
    Log -> LogPage;
}

/// Events in the order in which they were recorded. Asking again from the reply's `next` until
/// `more` is false reads them all; asking again later follows the log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Log {
    /// The account whose events are wanted. Absent: everyone.
    pub account: Option<Who>,
    pub since: Option<Timestamp>,
    /// The `next` of the page before. One beyond the end gives an empty page, whose `next` is the end.
    pub after: Option<i64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LogPage {
    pub events: Vec<Event>,
    pub next: i64,
    pub more: bool,
}
