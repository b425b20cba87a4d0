//! A count of the work done. It shows only on a terminal, and is erased at the end.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

const PAUSE: Duration = Duration::from_millis(100);

pub struct Progress {
    work: &'static str,
    done: usize,
    total: usize,
    /// When the count was last shown, or else when the work began.
    since: Instant,
    shown: String,
}

impl Progress {
    pub fn new(work: &'static str, total: usize) -> Self {
        Self { work, done: 0, total, since: Instant::now(), shown: String::new() }
    }

    pub fn advance(&mut self, steps: usize) {
        self.done += steps;
        if self.since.elapsed() >= PAUSE && io::stderr().is_terminal() {
            self.since = Instant::now();
            self.shown = format!("{} {}/{}", self.work, self.done, self.total);
            let _ = write!(io::stderr(), "\r{}", self.shown);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if !self.shown.is_empty() {
            let _ = write!(io::stderr(), "\r{}\r", " ".repeat(self.shown.len()));
        }
    }
}
