//! What the unit tests share: a daemon on a real store, with a clock and users that they control.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use jiff::Timestamp;
use proptest::test_runner::{Config, RngSeed};
use tempfile::TempDir;
use tfad_config::{Email, Exec, Smtp, Webhook};

use crate::actions::Values;
use crate::actions::{self, Actions, Output};
use crate::audit::{Audit, Destination};
use crate::clock::{Clock, Moment, Uptime};
use crate::daemon::{Daemon, Paths, Services};
use crate::host::users::{self, User, Users};

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(6238), failure_persistence: None, ..Config::default() }
}

pub struct Bench {
    pub daemon: Daemon,
    pub clock: Arc<HandClock>,
    pub directory: TempDir,
}

impl Bench {
    pub fn new(config: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let clock = Arc::<HandClock>::default();
        let bench = Self { daemon: daemon(&directory, &clock), clock, directory };
        assert!(bench.configure(config), "{config}");
        bench
    }

    /// Writes the configuration, and returns whether it loads.
    pub fn configure(&self, config: &str) -> bool {
        std::fs::write(&self.daemon.paths.config, config).unwrap();
        self.daemon.load().is_ok()
    }

    /// A daemon that meets this file at its start, whether or not it loads.
    pub fn restart_with(&mut self, config: &str) {
        self.daemon = daemon(&self.directory, &self.clock);
        self.configure(config);
    }

    /// `meanwhile` runs while no daemon has the state open.
    pub fn restart(&mut self, meanwhile: impl FnOnce(&std::path::Path)) {
        self.daemon = daemon(&self.directory, &self.clock);
        meanwhile(self.directory.path());
        self.daemon.load().unwrap();
    }
}

fn daemon(directory: &TempDir, clock: &Arc<HandClock>) -> Daemon {
    let paths = Paths {
        config: directory.path().join("tfad.toml"),
        state_dir: directory.path().into(),
        run_dir: None,
        socket: None,
        bus: None,
    };
    let services = Services {
        clock: clock.clone(),
        users: Box::new(Directory),
        actions: Arc::new(Judge),
        audit: Arc::new(Audit::new("host".into(), Destination::Nowhere)),
    };
    Daemon::new(paths, services)
}

/// A clock that tests move by hand. It starts at the epoch, where the vectors of RFC 4226 are also
/// TOTP codes.
#[derive(Default)]
pub struct HandClock(AtomicU64);

impl HandClock {
    pub fn advance(&self, seconds: u64) {
        self.0.fetch_add(seconds, Ordering::Relaxed);
    }
}

impl Clock for HandClock {
    fn now(&self) -> Moment {
        let seconds = self.0.load(Ordering::Relaxed);
        Moment {
            wall: Timestamp::from_second(seconds.cast_signed()).unwrap(),
            uptime: Some(Uptime { boot: "boot".into(), millis: seconds * 1000 }),
        }
    }
}

/// A stand-in for NSS. Knows alice and bob in any case, and the group `staff` with alice. It fails
/// for `flaky`.
struct Directory;

pub const UIDS: [(&str, u32); 2] = [("alice", 61_001), ("bob", 61_002)];

impl Users for Directory {
    fn by_name(&self, name: &str) -> Result<Option<User>, users::Error> {
        if name == "flaky" {
            return Err(users::Error::Failed(name.into(), nix::Error::EIO));
        }
        let known = UIDS.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        Ok(known.map(|(name, uid)| User {
            name: name.into(),
            uid,
            gid: uid,
            memberships: Default::default(),
        }))
    }

    fn by_uid(&self, uid: u32) -> Result<Option<User>, users::Error> {
        let known = UIDS.into_iter().find(|(_, known)| *known == uid);
        known.map_or(Ok(None), |(name, _)| self.by_name(name))
    }

    fn is_member(&self, user: Option<&User>, group: &str) -> Result<bool, users::Error> {
        match group {
            "staff" => Ok(user.is_some_and(|user| user.name == "alice")),
            _ => Err(users::Error::NoGroup(group.into())),
        }
    }
}

/// A stand-in for programs and servers. Its checks pass for [`OUTSIDE_ANSWER`]. A program named
/// `/ask` asks, and `/fail` fails.
struct Judge;

pub const OUTSIDE_ANSWER: &str = "outside";

fn is_right(values: &Values<'_>) -> bool {
    values.response.is_none_or(|response| response.expose() == OUTSIDE_ANSWER)
}

impl Actions for Judge {
    fn email(&self, _: &Smtp, _: &Email, _: &Values<'_>) -> Result<(), actions::Error> {
        Ok(())
    }

    fn webhook(&self, webhook: &Webhook, values: &Values<'_>) -> Result<bool, actions::Error> {
        Ok(webhook.expect.is_none() || is_right(values))
    }

    /// In Prepare it claims `verified`, which must count for nothing.
    fn exec(&self, exec: &Exec, values: &Values<'_>) -> Result<Output, actions::Error> {
        match exec.command[0].prefix() {
            "/fail" => Err(actions::Error("it crashed".into())),
            program => Ok(Output {
                message: (program == "/ask").then(|| "?".into()),
                verified: is_right(values),
                ..Output::default()
            }),
        }
    }
}
