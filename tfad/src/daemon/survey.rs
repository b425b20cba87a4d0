//! Looks for what the running configuration names. NSS or a mount may hang, and Status must not, so
//! a thread does the looking. There is one at a time, however often monitoring asks.

use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tfad_config::{Config, Need, Thing};

use crate::files;
use crate::locks::lock;

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Survey {
    round: Mutex<Round>,
    ended: Condvar,
}

#[derive(Default)]
struct Round {
    /// When the round began. Absent once the round has ended.
    began: Option<Instant>,
    looking_for: Option<Need>,
    problems: Vec<String>,
}

impl Survey {
    /// What is wrong with the things that `config` names. It begins a round of look-ups, or joins
    /// the one under way.
    pub fn problems(self: &Arc<Self>, config: &Config) -> Vec<String> {
        let mut round = lock(&self.round);
        if round.began.is_none() {
            let (survey, needs) = (self.clone(), config.needs());
            if needs.is_empty() {
                return Vec::new();
            }
            if let Err(cause) = std::thread::Builder::new().spawn(move || survey.go_through(needs))
            {
                return vec![format!("cannot look for what the configuration names: {cause}")];
            }
            *round = Round { began: Some(Instant::now()), ..Round::default() };
        }
        let left = PATIENCE.saturating_sub(round.began.map_or(PATIENCE, |it| it.elapsed()));
        let waited = self.ended.wait_timeout_while(round, left, |round| round.began.is_some());
        let (round, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let late = round.looking_for.iter().map(|need| {
            need.problem(&io::Error::new(io::ErrorKind::TimedOut, "looking for it gets no answer"))
        });
        round.problems.iter().cloned().chain(late).collect()
    }

    fn go_through(&self, needs: Vec<Need>) {
        for need in needs {
            lock(&self.round).looking_for = Some(need.clone());
            let found = need.look().and_then(|()| validate_content(&need.thing));
            let problem = found.err().map(|cause| need.problem(&cause));
            let mut round = lock(&self.round);
            round.looking_for = None;
            round.problems.extend(problem);
        }
        lock(&self.round).began = None;
        self.ended.notify_all();
    }
}

fn validate_content(thing: &Thing) -> io::Result<()> {
    let read = match thing {
        Thing::Secret(path) => files::secret(path).map(drop),
        Thing::Certificates(path) => files::certificates(path).map(drop),
        Thing::Program(_) | Thing::Group(_) | Thing::User(_) => Ok(()),
    };
    read.map_err(io::Error::other)
}
