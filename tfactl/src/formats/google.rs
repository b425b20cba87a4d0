//! The file of pam_google_authenticator: a secret, then options and scratch codes.

use tfad_api::admin::{DeviceKind, Seed};
use tfad_api::limits::{IMPORT_DRIFT, SCRATCH_CODES};
use tfad_api::secret::Secret;
use zeroize::Zeroizing;

use super::{Entry, Options, SecretEncoding, Stated, field, text};

const DEFAULT_WINDOW: u32 = 3;

pub fn parse(text: &str, options: &Options) -> Vec<Entry> {
    let mut lines = text::lines(text);
    let Some((number, secret)) = lines.next() else {
        return Vec::new();
    };
    let (settings, codes): (Vec<_>, Vec<_>) = lines.partition(|(_, line)| line.starts_with('"'));
    vec![Entry::read(number, |entry| {
        let mut seed = device(secret, &Settings(settings), options, entry)?;
        // Without WINDOW_SIZE too, the file says which window that module uses.
        seed.default_window = false;
        seed.scratch_codes = Some(scratch_codes(&codes, entry)?);
        Ok(seed)
    })]
}

/// The lines of the form `" KEY value`, with their numbers.
struct Settings<'a>(Vec<(usize, &'a str)>);

impl Settings<'_> {
    /// Finds a setting and its line. If it appears twice, the first counts.
    fn find(&self, key: &str) -> Option<(usize, &str)> {
        self.0.iter().find_map(|(number, line)| {
            let line = line.trim_start_matches(['"', ' ', '\t']);
            let (name, value) = line.split_once([' ', '\t']).unwrap_or((line, ""));
            name.eq_ignore_ascii_case(key).then_some((*number, value))
        })
    }

    /// Parses a setting. On an error, the entry's line number becomes that of the setting.
    fn get<T>(
        &self,
        key: &str,
        entry: &mut Entry,
        read: impl Fn(&str, &str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        let read = |(number, value)| read(key, value).inspect_err(|_| entry.line = number);
        self.find(key).map(read).transpose()
    }
}

fn device(
    secret: &str,
    settings: &Settings<'_>,
    options: &Options,
    entry: &mut Entry,
) -> Result<Seed, String> {
    let secret = SecretEncoding::Base32.decode(&look_alikes(secret))?;
    let window = settings.get("WINDOW_SIZE", entry, |k, v| field::number(k, v, 1..=100))?;
    let window = window.unwrap_or(DEFAULT_WINDOW);
    let counter = settings.get("HOTP_COUNTER", entry, |_, value| field::counter(value))?;
    if let Some(next @ 1..) = counter {
        let mut seed = options.seed(DeviceKind::Hotp, &secret, Stated::USUAL)?;
        (seed.next, seed.ahead) = (next, window - 1);
        return Ok(seed);
    }
    let mut seed = options.seed(DeviceKind::Totp, &secret, Stated::USUAL)?;
    if settings.find("TOTP_AUTH").is_none() {
        return Err("it has neither TOTP_AUTH nor an HOTP_COUNTER above 0".into());
    }
    (seed.behind, seed.ahead) = ((window - 1) / 2, window / 2);
    let period = settings.get("STEP_SIZE", entry, |k, v| field::number(k, v, 1..=60))?;
    seed.period_seconds = period.unwrap_or(seed.period_seconds);
    let skew = |key: &str, value: &str| field::number(key, value, IMPORT_DRIFT);
    seed.drift_steps = settings.get("TIME_SKEW", entry, skew)?.unwrap_or(0);

    let used = settings.get("DISALLOW_REUSE", entry, |key, steps| {
        let step = |step| field::number(&format!("each step of {key}"), step, 0..=i64::MAX);
        steps.split_whitespace().map(step).collect()
    })?;
    // That module refuses just the listed steps, and tfa everything up to the last of them. One
    // that a wrong clock left in the future would lock the user out until then.
    let reach = seed.drift_steps.max(0) + i64::from(window);
    let horizon = options.current_step(seed.period_seconds) + reach;
    let used: Vec<i64> = used.unwrap_or_default();
    if used.iter().any(|&step| step > horizon) {
        let note = "DISALLOW_REUSE lists a step in the future, which is left out";
        entry.notes.push(note.into());
    }
    let last = used.into_iter().filter(|&step| step <= horizon).max();
    seed.next = last.map_or(0, |step| step.unsigned_abs() + 1);
    Ok(seed)
}

/// Corrects the three typos in a secret that pam_google_authenticator accepts.
fn look_alikes(secret: &str) -> Zeroizing<String> {
    let letter = |symbol| match symbol {
        '0' => 'O',
        '1' => 'L',
        '8' => 'B',
        other => other,
    };
    Zeroizing::new(secret.chars().map(letter).collect())
}

/// Reads the scratch codes. As in pam_google_authenticator, the first line that is not a code ends
/// the list.
fn scratch_codes(lines: &[(usize, &str)], entry: &mut Entry) -> Result<Vec<Secret>, String> {
    let is_code = |line: &str| {
        line.len() == 8 && !line.starts_with('0') && line.bytes().all(|b| b.is_ascii_digit())
    };
    let codes = lines.iter().take_while(|(_, line)| is_code(line));
    let codes: Vec<Secret> = codes.map(|&(_, line)| line.into()).collect();
    if codes.len() > SCRATCH_CODES {
        return Err(format!("it has more than {SCRATCH_CODES} scratch codes"));
    }
    if let Some((number, _)) = lines.get(codes.len()) {
        let note = format!("line {number} is no scratch code, so none counts from there on");
        entry.notes.push(note);
    }
    Ok(codes)
}
