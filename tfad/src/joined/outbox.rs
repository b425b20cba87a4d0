//! A joined host's one background thread. It keeps a connection open, and reports the events that
//! the verifier has not seen: sessions, local accounts, the override, and logins during an outage.
//!
//! The host's own log is the queue, so nothing is lost by a restart. A file holds the position in
//! it. After a crash, the last events may be reported twice.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use tfad_api::admin::Log;
use tfad_api::audit::Event;

use super::offline::OfflineKeys;
use crate::audit::Audit;
use crate::net::protocol::{FromHost, FromVerifier, LARGEST_FROM_HOST};
use crate::net::{Client, Failure};
use crate::registry::Registry;
use crate::{files, random};

const PING_EVERY: Duration = Duration::from_secs(4 * 60);
/// How long to wait when the verifier takes no more events for now.
const OVER_BUDGET_WAIT: Duration = Duration::from_secs(60);

/// The thread's handle. The thread ends when this is dropped.
pub struct Outbox {
    wake: SyncSender<()>,
    is_behind: Arc<AtomicBool>,
}

struct Courier {
    client: Arc<Client>,
    registry: Arc<Registry>,
    offline: Arc<OfflineKeys>,
    audit: Arc<Audit>,
    path: PathBuf,
    /// The position in the log up to which all is reported.
    reported: i64,
    /// How many events of the page after that position are reported too.
    reported_beyond: usize,
    is_behind: Arc<AtomicBool>,
}

fn path(directory: &Path) -> PathBuf {
    directory.join("reported")
}

/// Notes that the verifier wants none of the events that the log holds now.
pub fn skip_the_past(directory: &Path, registry: &Registry) -> io::Result<()> {
    let end = registry.log(&Log { after: Some(i64::MAX), ..Log::default() });
    files::write_json(&path(directory), &end.map_err(io::Error::other)?.next)
}

impl Outbox {
    pub fn start(
        directory: &Path,
        client: Arc<Client>,
        registry: Arc<Registry>,
        offline: Arc<OfflineKeys>,
        audit: Arc<Audit>,
    ) -> io::Result<Self> {
        let (wake, woken) = mpsc::sync_channel(1);
        let (path, is_behind) = (path(directory), Arc::<AtomicBool>::default());
        let reported = files::read_json(&path).unwrap_or(0);
        let outbox = Self { wake, is_behind: is_behind.clone() };
        let courier = Courier {
            client,
            registry,
            offline,
            audit,
            path,
            reported,
            reported_beyond: 0,
            is_behind,
        };
        std::thread::Builder::new().spawn(move || courier.run(&woken))?;
        Ok(outbox)
    }

    pub fn wake(&self) {
        let _ = self.wake.try_send(());
    }

    /// Whether the last attempt to reach the verifier has failed.
    pub fn is_behind(&self) -> bool {
        self.is_behind.load(Ordering::Relaxed)
    }
}

impl Courier {
    fn run(mut self, woken: &Receiver<()>) {
        let (mut due, mut is_over_budget) = (Instant::now(), false);
        loop {
            let is_due = match woken.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Err(RecvTimeoutError::Disconnected) => return,
                waited => waited.is_err() || Instant::now() >= due,
            };
            // News does not cut a wait short, unless a login has got through meanwhile.
            let is_behind = self.is_behind.load(Ordering::Relaxed);
            if !is_due && (is_over_budget || (is_behind && !self.client.is_connected())) {
                continue;
            }
            let round = if is_due { self.keep_in_touch() } else { Ok(()) };
            let round = round.and_then(|()| self.report());
            let round = round.inspect_err(|failure| self.offline.note_failure(failure));
            self.is_behind.store(round.is_err(), Ordering::Relaxed);
            match &round {
                Err(failure) if !is_behind => self.audit.problem(&super::in_words(failure)),
                Ok(_) if is_behind => self.audit.note("the verifier answers again"),
                _ => {}
            }
            is_over_budget = matches!(round, Ok(false));
            due = match round {
                Ok(true) if !is_due && !is_behind => due,
                Ok(true) => Instant::now() + random::jitter(PING_EVERY),
                Ok(false) => Instant::now() + random::jitter(OVER_BUDGET_WAIT),
                Err(_) => Instant::now() + self.client.backoff(),
            };
        }
    }

    fn keep_in_touch(&self) -> Result<(), Failure> {
        self.client.trim();
        self.client.ping().map(drop)
    }

    /// Reports what is new in the log, and returns whether the verifier took all of it.
    fn report(&mut self) -> Result<bool, Failure> {
        loop {
            let query = Log { after: Some(self.reported), ..Log::default() };
            // A registry that cannot be read says so elsewhere.
            let Ok(mut page) = self.registry.log(&query) else { return Ok(true) };
            page.events.retain(|event| event.verifier.is_none());
            while let Some(rest @ [_, ..]) = page.events.get(self.reported_beyond..) {
                let batch = batch(rest);
                let taken = match self.client.ask(&FromHost::Report(batch.into()))? {
                    FromVerifier::Taken(count) => count,
                    _ => 0,
                };
                self.reported_beyond += taken;
                if taken < batch.len() {
                    return Ok(false);
                }
            }
            (self.reported, self.reported_beyond) = (page.next, 0);
            if !page.events.is_empty() {
                let _ = files::write_json(&self.path, &self.reported);
            }
            if !page.more {
                return Ok(true);
            }
        }
    }
}

/// The first events, as many as surely fit into a message, and at least one.
fn batch(events: &[Event]) -> &[Event] {
    let mut bytes = 0;
    let fit = events.iter().take_while(|event| {
        bytes += serde_json::to_vec(event).map_or(0, |json| json.len());
        bytes < LARGEST_FROM_HOST / 2
    });
    &events[..fit.count().max(1)]
}
