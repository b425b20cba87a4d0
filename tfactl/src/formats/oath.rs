//! The users file of pam_oath: `TYPE USER PIN HEXSECRET [COUNTER [LAST_OTP [TIMESTAMP]]]`.

use jiff::civil::DateTime;
use tfad_api::admin::{DeviceKind, Seed};

use super::{Entry, Options, SecretEncoding, Stated, field, text};

/// What pam_oath uses without `window=`.
const DEFAULT_WINDOW: u32 = 5;
/// Steps around a login's timestamp in which its code is looked for, whatever `--window` says.
const SEARCHED: i64 = 100;

pub fn parse(text: &str, options: &Options) -> Vec<Entry> {
    let entry = |(number, line): (usize, &str)| {
        let words: Vec<&str> = line.split_whitespace().collect();
        // Any other first word makes the line a comment.
        let first = words.first()?.to_ascii_uppercase();
        (first.starts_with("HOTP") || first.starts_with("TOTP"))
            .then(|| Entry::read(number, |entry| device(&words, options, entry)))
    };
    text::lines(text).filter_map(entry).collect()
}

fn device(words: &[&str], options: &Options, entry: &mut Entry) -> Result<Seed, String> {
    let &[kind, user, pin, secret, ref state @ ..] = words else {
        return Err("the line needs a type, a user, a PIN or -, and a secret".into());
    };
    entry.user = Some(user.into());
    let (period, digits) = token_type(&kind.to_ascii_uppercase()).ok_or(
        "the type must be HOTP, or HOTP/E, HOTP/T30 or HOTP/T60 with an optional /6, /7 or /8",
    )?;
    let kind = period.map_or(DeviceKind::Hotp, |_| DeviceKind::Totp);
    let secret = SecretEncoding::Hex.decode(secret)?;
    let mut seed = options.seed(kind, &secret, Stated::USUAL)?;
    seed.digits = digits;
    match pin {
        "-" => {}
        "+" => entry.notes.push("its PIN is +: the password is another module's to check".into()),
        pin => seed.pin = Some(pin.into()),
    }

    let mut state = state.iter().take_while(|word| !word.starts_with('#'));
    let counter = state.next().map_or(Ok(0), |word| field::counter(word))?;
    let last_code = state.next();
    let last_login = state.next().map(|word| timestamp(word, options)).transpose()?;
    let window = options.window.unwrap_or(DEFAULT_WINDOW);
    seed.ahead = window;
    match (period, last_code) {
        (None, None) => seed.next = counter,
        // The window still starts at the counter that was used.
        (None, Some(_)) => {
            seed.next = counter.checked_add(1).ok_or("the counter is used up")?;
            seed.ahead = window.saturating_sub(1);
        }
        (Some(period), _) => {
            (seed.period_seconds, seed.behind) = (period, window);
            let login = last_login.map(|second| (second / i64::from(period), SEARCHED));
            let now = (options.current_step(period), i64::from(window));
            let step = last_code.and_then(|code| step_of(code, &secret, digits, now, login));
            seed.next = step.map_or(0, |step| step + 1);
        }
    }
    Ok(seed)
}

/// The period of a time-based type, and the digits.
fn token_type(word: &str) -> Option<(Option<u32>, u8)> {
    let parts: Vec<&str> = word.split('/').collect();
    let (period, digits) = match parts.as_slice() {
        ["HOTP"] => return Some((None, 6)),
        ["HOTP", "E", digits @ ..] => (None, digits),
        ["HOTP", "T30", digits @ ..] => (Some(30), digits),
        ["HOTP", "T60", digits @ ..] => (Some(60), digits),
        _ => return None,
    };
    match digits {
        [] | ["6"] => Some((period, 6)),
        ["7"] => Some((period, 7)),
        ["8"] => Some((period, 8)),
        _ => None,
    }
}

fn timestamp(word: &str, options: &Options) -> Result<i64, String> {
    DateTime::strptime("%Y-%m-%dT%H:%M:%SL", word.to_ascii_uppercase())
        .and_then(|time| options.now.time_zone().to_timestamp(time))
        .map(|time| time.as_second())
        .map_err(|_| "the timestamp must look like 2025-01-31T23:59:00L".into())
}

/// Finds the time step of the last code used, since the file keeps only the code. It searches
/// around several steps. The current time is one of them, because the file may come from a host in
/// another time zone.
fn step_of(
    code: &str,
    secret: &[u8],
    digits: u8,
    now: (i64, i64),
    login: Option<(i64, i64)>,
) -> Option<u64> {
    let device = totp_rs::Builder::new()
        .with_secret(secret.to_vec())
        .with_digits(digits)
        .with_step_duration(1)
        .build_noncompliant();
    let nearest_first =
        |(step, reach): (i64, i64)| (0..=reach).flat_map(move |by| [step + by, step - by]);
    (login.into_iter().chain([now]).flat_map(nearest_first))
        // A step that a wrong clock left in the future would lock the user out until then.
        .filter(|&step| step <= now.0 + SEARCHED)
        .filter_map(|step| u64::try_from(step).ok())
        .find(|&step| device.generate(step).to_string() == code)
}
