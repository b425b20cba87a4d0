use tfad_api::admin::{DaemonStatus, Status, StoreStatus};
use tfad_api::audit::Verdict;

use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::{count, escape_lines, table};
use crate::ui::time;

/// Show the state of tfad
///
/// The exit status is 3 if it is out of reach or cannot decide logins.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tfactl status")]
pub struct Args {}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let status = context.call(&Status {})?;
        context.out.result(&status, describe(&status))?;
        Ok(if status.ready {
            Answer::Yes
        } else {
            Answer::Failed
        })
    }
}

fn describe(status: &DaemonStatus) -> String {
    let state = match status.ready {
        true => "is ready",
        false => "is NOT ready: it refuses every login but an override",
    };
    let mut rows = Vec::new();
    let mut row = |name: &str, value: String| rows.push([format!("  {name}:"), value]);
    row("Started", time::local(status.started));
    row("Configuration", configuration(status));
    if let Some(unenrolled) = &status.unenrolled {
        row("Unenrolled users", unenrolled.clone());
    }
    if !status.handlers.is_empty() {
        row("Handlers", status.handlers.join(", "));
    }
    if let Some(store) = &status.store {
        row(
            "Registry",
            format!(
                "{} ({}, format {})",
                store.location, store.kind, store.format
            ),
        );
        if let Some(step) = next_step(store) {
            row("Next step", step);
        }
        row(
            "Enrolled",
            format!(
                "{} with {}",
                count(store.account_count, "account"),
                count(store.device_count, "device")
            ),
        );
        if store.unassigned_token_count > 0 {
            row(
                "Unassigned tokens",
                store.unassigned_token_count.to_string(),
            );
        }
        if let Some(offset) = store.clock_offset_seconds {
            row("Clock", format!("{offset:+}s against the database's"));
        }
    }
    row(
        "Socket",
        status.socket.clone().unwrap_or("not served".into()),
    );
    row(
        "Bus",
        (if status.on_bus {
            "connected"
        } else {
            "not connected"
        })
        .into(),
    );
    let total = |verdict: Verdict| -> u64 {
        let logins = status
            .logins
            .iter()
            .filter(|logins| logins.verdict == verdict);
        logins.map(|logins| logins.count).sum()
    };
    let [passed, exempt, refused, undecided] = [
        Verdict::Pass,
        Verdict::Exempt,
        Verdict::Refuse,
        Verdict::Unavailable,
    ]
    .map(total);
    row(
        "Logins since start",
        format!("{passed} passed, {exempt} exempt, {refused} refused, {undecided} unavailable"),
    );

    let rows = table(rows);
    format!(
        "tfad {} {state}\n{rows}{}",
        status.version,
        problems(status)
    )
}

/// How a registry of an older format gets to the newest.
fn next_step(store: &StoreStatus) -> Option<String> {
    let newest = store.newest_format.filter(|&it| it > store.format)?;
    Some(match store.kind.as_str() {
        "sqlite" => format!("tfad moves to format {newest} by itself, once the disk allows it"),
        _ => format!("upgrade every host, then move to format {newest}: tfactl migrate"),
    })
}

fn configuration(status: &DaemonStatus) -> String {
    let file = &status.config;
    match (status.config_absent, status.config_changed) {
        (false, false) => file.clone(),
        (true, false) => format!("the defaults, since {file} does not exist"),
        (false, true) => format!("{file}, which has changed since it was loaded: tfactl reload"),
        (true, true) => format!("the defaults; {file} is new, and not loaded: tfactl reload"),
    }
}

/// A paragraph for each, to follow other text.
pub fn problems(status: &DaemonStatus) -> String {
    let paragraph = |problem: &String| format!("\n\nProblem: {}", escape_lines(problem));
    status.problems.iter().map(paragraph).collect()
}
