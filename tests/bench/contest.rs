//! Modules that take turns, so that whatever else the machine does falls on all of them alike.

use std::fs::{self, Permissions};
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use tfa_tests::{unix_time, wait_until};

use crate::daemon::Daemon;
use crate::machine::{Codes, FIRST_UID, Machine, SECRET, SECRET_HEX, USERS};

/// In each pass, [`USERS`] accounts log in once.
const PASSES: usize = 10;

pub struct Contender<'a> {
    machine: &'a Machine,
    label: String,
    service: String,
    accounts: usize,
    /// `None` for a login at the console, at which nothing is typed.
    codes: Option<Codes>,
    /// Steps ahead of the clock that its codes are taken from.
    ahead: i64,
    /// Lets every account log in once more.
    renew: fn(&Machine),
}

impl<'a> Contender<'a> {
    pub fn permit(machine: &'a Machine) -> Self {
        Self::peer(machine, "pam_permit", "", |_| {})
    }

    /// With the file that `google-authenticator` writes if every question is answered safely.
    pub fn google(machine: &'a Machine) -> Self {
        Self::peer(machine, "pam_google_authenticator", "", |machine| {
            let options = "\" RATE_LIMIT 3 30\n\" WINDOW_SIZE 3\n\" DISALLOW_REUSE\n\" TOTP_AUTH";
            for (user, uid) in (0..USERS).zip(FIRST_UID..) {
                let home = machine.path(&format!("home/user{user}"));
                let file = home.join(".google_authenticator");
                fs::create_dir_all(&home).unwrap();
                fs::write(&file, format!("{SECRET}\n{options}\n")).unwrap();
                fs::set_permissions(&file, Permissions::from_mode(0o400)).unwrap();
                for path in [home, file] {
                    chown(path, Some(uid), Some(uid)).unwrap();
                }
            }
        })
    }

    pub fn oath(machine: &'a Machine) -> Self {
        let file = machine.path("users.oath");
        let arguments = format!("usersfile={} window=1", file.display());
        Self::peer(machine, "pam_oath", &arguments, |machine| {
            let line = |user| format!("HOTP/T30 user{user} - {SECRET_HEX}\n");
            let lines: String = (0..USERS).map(line).collect();
            fs::write(machine.path("users.oath"), lines).unwrap();
        })
    }

    /// With `cue`, so that it too tells the user to touch the key.
    pub fn u2f(machine: &'a Machine, file: &Path) -> Self {
        let arguments = format!("authfile={} cue", file.display());
        Self::peer(machine, "pam_u2f", &arguments, |_| {}).at_the_console()
    }

    pub fn at_the_console(self) -> Self {
        Self { codes: None, ..self }
    }

    /// Nothing can unspend a code of tfa's, so its devices have a period of one second.
    pub fn tfa(machine: &'a Machine, label: &str, daemon: &Daemon<'_>, accounts: usize) -> Self {
        Self {
            machine,
            label: label.into(),
            service: daemon.service.clone(),
            accounts,
            codes: Some(Codes::new(1)),
            ahead: 1,
            renew: |_| {},
        }
    }

    fn peer(machine: &'a Machine, module: &str, arguments: &str, renew: fn(&Machine)) -> Self {
        machine.add_service(module, &format!("{module}.so {arguments}"));
        Self {
            machine,
            label: module.into(),
            service: module.into(),
            accounts: USERS,
            codes: Some(Codes::new(30)),
            ahead: 0,
            renew,
        }
    }

    /// In a large registry, each login is that of an account far from the last, and new.
    fn log_in(&self, pass: usize, turn: usize) -> Duration {
        let stride = self.accounts / USERS;
        let user = turn * stride + pass * 97 % stride;
        let code = self.codes.as_ref().map_or("", |codes| codes.at(self.ahead));
        self.machine.log_in(&self.service, user, code)
    }
}

/// Prints the time of a login, and its ratio to that of the first contender.
pub fn time_logins(contenders: &[Contender<'_>]) {
    let mut times = vec![Vec::new(); contenders.len()];
    // The first pass only fills the caches.
    for pass in 0..=PASSES {
        begin_pass(contenders);
        for turn in 0..USERS {
            for at in shuffled(contenders.len()) {
                let time = contenders[at].log_in(pass, turn);
                times[at].extend((pass > 0).then_some(time.as_secs_f64() * 1e3));
            }
        }
    }
    let baseline = percentile(&mut times[0], 50);
    println!("{:32} {:>10} {:>10} {:>7}", "", "median", "99th", "ratio");
    for (contender, times) in contenders.iter().zip(&mut times) {
        let [median, high] = [50, 99].map(|rank| percentile(times, rank));
        let (label, ratio) = (&contender.label, median / baseline);
        println!("{label:32} {median:7.3} ms {high:7.3} ms {ratio:7.2}");
    }
}

/// Prints logins a second with several at once. This includes starting their processes.
pub fn count_logins(contenders: &[Contender<'_>], at_once: usize) {
    let mut rates = vec![Vec::new(); contenders.len()];
    for pass in 0..PASSES {
        begin_pass(contenders);
        for at in shuffled(contenders.len()) {
            let (contender, began) = (&contenders[at], Instant::now());
            thread::scope(|scope| {
                for first in 0..at_once {
                    scope.spawn(move || {
                        for turn in (first..USERS).step_by(at_once) {
                            contender.log_in(pass, turn);
                        }
                    });
                }
            });
            rates[at].push(USERS as f64 / began.elapsed().as_secs_f64());
        }
    }
    let baseline = percentile(&mut rates[0], 50);
    let title = format!("{at_once} at a time");
    println!("{title:32} {:>10} {:>7}", "a second", "ratio");
    for (contender, rates) in contenders.iter().zip(&mut rates) {
        let (label, rate) = (&contender.label, percentile(rates, 50));
        println!("{label:32} {rate:10.0} {:7.2}", rate / baseline);
    }
}

fn begin_pass(contenders: &[Contender<'_>]) {
    let last_second = unix_time();
    for contender in contenders {
        (contender.renew)(contender.machine);
    }
    contenders[0].machine.settle();
    wait_until("the next step", || unix_time() > last_second);
}

fn shuffled(count: usize) -> Vec<usize> {
    let (mut order, random) = (Vec::from_iter(0..count), RandomState::new());
    order.sort_by_key(|at| random.hash_one(at));
    order
}

pub fn percentile(values: &mut [f64], rank: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() * rank).div_ceil(100) - 1]
}
