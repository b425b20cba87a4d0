use std::iter::once;

use jiff::Timestamp;
use tfad_api::admin::{AccountInfo, CredentialKind, DeviceInfo, Show, Status};

use crate::arguments::UserArgs;
use crate::context::Context;
use crate::error::{Answer, Result};
use crate::ui::output::{JsonList, as_arguments, count, escape, table};
use crate::ui::time;

/// Show a user's devices, recovery codes left and any wait
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tfactl list alice\n  tfactl list --all --json")]
pub struct Args {
    #[command(flatten)]
    account: UserArgs,
    /// Every account in the registry, one to a line
    #[arg(long, conflicts_with_all = ["user", "is_virtual"])]
    all: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let out = context.out;
        if !self.all {
            let who = self.account.who(out)?;
            let account = context.call(&Show { who })?;
            out.relay(account.warning.as_deref());
            return out.done(&account, describe(&account));
        }
        if out.is_json() {
            let mut list = JsonList::new("accounts");
            context.each_page(|page| list.extend(page))?;
            list.finish()?;
        } else {
            let mut rows = Vec::new();
            context.each_page(|page| {
                rows.extend(page.iter().map(account_row));
                Ok(())
            })?;
            out.say(overview(rows))?;
            if context.call(&Status {}).is_ok_and(|status| status.joined.is_some()) {
                out.warn("these are this host's local accounts; the others are on the verifier");
            }
        }
        Ok(Answer::Yes)
    }
}

fn describe(account: &AccountInfo) -> String {
    let user = escape(&account.who.user);
    let arguments = as_arguments(&account.who.user, account.who.is_virtual);
    let mut lines = Vec::new();
    if account.devices.is_empty() {
        lines.push(format!("{user} has no device. To register one: tfactl enroll {arguments}"));
    } else {
        let heading = ["DEVICE", "STATE", "CODES", "DRIFT", "ENROLLED", "LAST USED"];
        let rows = once(heading.map(String::from)).chain(account.devices.iter().map(device_row));
        lines.push(format!("{user} has {}:\n", count(account.devices.len(), "device")));
        lines.push(table(rows) + "\n");
    }
    if !account.devices.is_empty() || account.recovery_codes_left > 0 {
        lines.push(format!("Recovery codes left: {}", account.recovery_codes_left));
    }
    for (what, number) in [
        ("Imported scratch codes left", account.scratch_codes_left),
        ("Wrong answers that still count", account.failures),
        ("Remembered logins", account.remembered),
    ] {
        if number > 0 {
            lines.push(format!("{what}: {number}"));
        }
    }
    if account.wait_seconds > 0 {
        let wait = time::span(account.wait_seconds);
        lines.push(format!("Must wait {wait}. To end the wait: tfactl unlock {arguments}"));
    }
    if let Some(until) = account.invited_until {
        lines.push(format!("Invited until {}", time::local(until)));
    }
    if account.invitation_ended {
        lines.push(format!(
            "The invitation has expired or was used, so {user} cannot register.\n\
             For a new one: tfactl invite {arguments}"
        ));
    }
    for (key, value) in &account.attributes {
        lines.push(escape(&format!("Attribute {key}={value}")));
    }
    lines.join("\n")
}

fn device_row(device: &DeviceInfo) -> [String; 6] {
    let hash = device.algorithm.trim_start_matches("Hmac");
    let codes = |mover: String| format!("{hash}/{}/{mover}", device.digits);
    let proof = match device.kind {
        CredentialKind::Totp => codes(format!("{}s", device.period_seconds.unwrap_or_default())),
        CredentialKind::Hotp => codes(format!("counter {}", device.counter.unwrap_or_default())),
        CredentialKind::Key => format!("security key {}", device.algorithm),
        CredentialKind::Passkey => format!("passkey {}", device.algorithm),
    };
    let pin = if device.has_pin { " PIN" } else { "" };
    let name = match &device.serial {
        Some(serial) if *serial != device.name => format!("{} (serial {serial})", device.name),
        _ => device.name.clone(),
    };
    [
        name,
        state(device),
        proof + pin,
        match device.drift_seconds {
            Some(0) => "0s".into(),
            Some(drift) => format!("{drift:+}s"),
            None => "-".into(),
        },
        time::local_date(device.enrolled),
        last_use(device.last_used),
    ]
}

fn state(device: &DeviceInfo) -> String {
    let switch = if device.enabled { "enabled" } else { "disabled" };
    match device.expires.map(time::local_date) {
        Some(date) if has_expired(device) => format!("expired {date}"),
        Some(date) => format!("{switch}, expires {date}"),
        None => switch.into(),
    }
}

fn has_expired(device: &DeviceInfo) -> bool {
    device.expires.is_some_and(|time| time <= Timestamp::now())
}

fn overview(rows: Vec<[String; 5]>) -> String {
    if rows.is_empty() {
        return "The registry has no accounts. To register a device: tfactl enroll USER".into();
    }
    let heading = ["USER", "DEVICES", "RECOVERY CODES", "LAST USED", "NOTES"];
    table(once(heading.map(String::from)).chain(rows))
}

fn account_row(account: &AccountInfo) -> [String; 5] {
    let note = |word: &str, applies: fn(&&DeviceInfo) -> bool| {
        let number = account.devices.iter().filter(applies).count();
        (number > 0).then(|| format!("{number} {word}"))
    };
    let notes = [
        account.who.is_virtual.then(|| "virtual".into()),
        note("disabled", |device| !device.enabled),
        note("expired", |device| has_expired(device)),
        (account.wait_seconds > 0).then(|| format!("waits {}", time::span(account.wait_seconds))),
        account.invited_until.map(|_| "invited".into()),
        account.invitation_ended.then(|| "invitation expired or used".into()),
    ];
    [
        account.who.user.clone(),
        account.devices.len().to_string(),
        account.recovery_codes_left.to_string(),
        last_use(account.devices.iter().filter_map(|device| device.last_used).max()),
        notes.into_iter().flatten().collect::<Vec<String>>().join(", "),
    ]
}

fn last_use(time: Option<Timestamp>) -> String {
    time.map_or_else(|| "never".into(), time::local)
}
