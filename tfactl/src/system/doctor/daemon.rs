//! The daemon, its store, and the clock that codes depend on.

use std::process::{Command, Stdio};

use tfad_api::admin::DaemonStatus;
use tfad_config::REFUSES_LOGINS;

use super::Finding;
use crate::system::systemd;
use crate::ui::time;

/// Two clock differences, in seconds: one that deserves a warning, and one that is a whole 30 s
/// step of a code.
const CLOCK_OFFSETS: [u64; 2] = [5, 30];
/// The start of the daemon's own warning about the clock. Doctor's finding also weighs the offset.
const ABOUT_THE_CLOCK: &str = "this host's clock is";

pub fn examine(status: &DaemonStatus) -> Vec<Finding> {
    let mut findings: Vec<Finding> = status
        .problems
        .iter()
        .filter(|problem| !problem.starts_with(ABOUT_THE_CLOCK))
        .map(|problem| {
            let (message, fix) =
                problem.split_once('\n').unwrap_or((problem, "See tfactl status."));
            if status.ready && !fix.starts_with(REFUSES_LOGINS) {
                Finding::warning("daemon", message, fix)
            } else {
                Finding::problem("daemon", message, fix)
            }
        })
        .collect();
    if !status.ready && findings.is_empty() {
        let message = "tfad cannot decide logins";
        let fix = "See tfactl status.";
        findings.push(Finding::problem("daemon", message, fix));
    }
    let offset = status.store.as_ref().and_then(|store| store.clock_offset_seconds).unwrap_or(0);
    let [noticeable, harmful] = CLOCK_OFFSETS.map(|limit| offset.unsigned_abs() >= limit);
    if noticeable {
        let side = if offset > 0 { "ahead of" } else { "behind" };
        let span = time::span(offset.unsigned_abs());
        let finding = if harmful { Finding::problem } else { Finding::warning };
        let message = format!("{ABOUT_THE_CLOCK} {span} {side} the database's");
        let fix = "Have both set their clocks by NTP.";
        findings.push(finding("clock", message, fix));
    }
    findings
}

pub fn examine_clock() -> Option<Finding> {
    let message = match systemd::clock_is_synchronised().or_else(chrony_is_synchronised) {
        Some(true) => return None,
        Some(false) => "the clock is not synchronised, and codes fail once it is a minute off",
        None => "cannot tell whether the clock is synchronised; codes fail once it is a minute off",
    };
    let fix =
        "Run an NTP client, such as systemd-timesyncd or chrony. In a container, the host does.";
    Some(Finding::warning("clock", message, fix))
}

fn chrony_is_synchronised() -> Option<bool> {
    let output =
        Command::new("chronyc").args(["-c", "tracking"]).stdin(Stdio::null()).output().ok()?;
    let report = String::from_utf8_lossy(&output.stdout);
    output.status.success().then(|| !report.contains("Not synchronised"))
}
