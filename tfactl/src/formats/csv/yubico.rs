//! The log of the YubiKey personalization tool: one row for each slot that it programmed.

use std::collections::HashMap;

use tfad_api::admin::{Algorithm, DeviceKind, Seed};

use super::table::Row;
use crate::formats::field::{self, SecretEncoding, plain};
use crate::formats::{Contents, Entry, Options, Stated, title_note};

const HOTP: &str = "oathhotp";
const START: &str = "loggingstart";
/// How the other rows of the traditional format begin, and what to call them.
const OTHER_MODES: [(&str, &str); 4] = [
    ("yubicootp", "Yubico OTP"),
    ("staticpassword", "a static password"),
    ("challengeresponse", "challenge-response"),
    ("configuration", "a change of settings"),
];
/// Bytes in the secret of an OATH-HOTP slot.
const HOTP_SECRET: usize = 20;
/// Bytes in the secret of the modes that use AES.
const AES_SECRET: usize = 16;

#[derive(Clone, Copy)]
pub enum Log {
    /// Mode, time, slot, public ID, private ID, secret, two access codes, three flags, digits,
    /// counter, and more flags.
    Traditional,
    /// Serial, public ID, private ID or counter, secret, access code, time.
    Yubico,
}

/// The cells of an OATH-HOTP row.
struct Slot<'a> {
    public_id: &'a str,
    secret: &'a str,
    digits: Option<&'a str>,
    counter: &'a str,
}

impl Log {
    /// Recognises a log by one of its rows.
    pub fn of(row: &Row) -> Option<Self> {
        let first = plain(row.cell(0));
        let has_mode = first == HOTP || other_mode(&first).is_some();
        if first == START || (has_mode && matches!(row.cell(slot_index(row)), "1" | "2")) {
            return Some(Self::Traditional);
        }
        let secret = SecretEncoding::Hex.decode(row.cell(3));
        let has_secret = secret.is_ok_and(|it| matches!(it.len(), HOTP_SECRET | AES_SECRET));
        let has_id = row.cell(1).chars().all(|it| "cbdefghijklnrtuv0123456789".contains(it));
        let has_time = row.cell(5).contains([':', '-', '/', '.']) && field::has_digit(row.cell(5));
        (has_secret && has_id && has_time && !row.is_comment()).then_some(Self::Yubico)
    }

    pub fn parse(self, rows: impl Iterator<Item = Row>, options: &Options) -> Contents {
        let mut contents = Contents::default();
        let mut has_begun = false;
        for row in rows.filter(|row| !row.is_comment() && plain(row.cell(0)) != START) {
            has_begun |= Self::of(&row).is_some() || row.could_be_token("0");
            if has_begun {
                let read = |entry: &mut Entry| self.device(&row, options, entry);
                contents.entries.push(Entry::read(row.line, read));
            } else {
                contents.notes.push(title_note(row.line));
            }
        }
        skip_overwritten(&mut contents.entries);
        contents
    }

    fn device(self, row: &Row, options: &Options, entry: &mut Entry) -> Result<Seed, String> {
        row.refuse_open_quote()?;
        let slot = match self {
            Self::Traditional => traditional(row, entry)?,
            Self::Yubico => yubico(row, entry)?,
        };
        let secret = SecretEncoding::Hex.decode(slot.secret)?;
        if secret.len() != HOTP_SECRET {
            return Err("the secret of an OATH-HOTP slot must have 160 bits".into());
        }
        let digits = slot.digits.map(field::digits).transpose()?;
        let stated = Stated { algorithm: Some(Algorithm::HmacSHA1), digits, period: None };
        let mut seed = options.seed(DeviceKind::Hotp, &secret, stated)?;
        seed.next = field::counter(slot.counter)?;
        if !slot.public_id.is_empty() {
            let note = "the key has a token identifier; \
                        if it types that before each code, program it again without one";
            entry.notes.push(note.into());
        }
        Ok(seed)
    }
}

fn traditional<'a>(row: &'a Row, entry: &mut Entry) -> Result<Slot<'a>, String> {
    let mode = plain(row.cell(0));
    if let Some(mode) = other_mode(&mode) {
        return Err(entry.skip(format!("it is {mode}, not OATH-HOTP")));
    }
    let cell = |after_slot: usize| row.cell(slot_index(row) + after_slot);
    if mode != HOTP || !matches!(cell(0), "1" | "2") {
        return Err("the row does not begin with a mode, a time and a slot".into());
    }
    // This format has no serial.
    entry.serial = Some(cell(1).to_owned()).filter(|id| !id.is_empty());
    Ok(Slot { public_id: cell(1), secret: cell(3), digits: Some(cell(9)), counter: cell(10) })
}

fn yubico<'a>(row: &'a Row, entry: &mut Entry) -> Result<Slot<'a>, String> {
    entry.serial = Some(row.cell(0).to_owned()).filter(|serial| !serial.is_empty());
    if !row.cell(0).bytes().all(|byte| byte.is_ascii_digit()) {
        return Err("the serial must be plain digits; format its column as text".into());
    }
    let (public_id, counter, secret) = (row.cell(1), row.cell(2), row.cell(3));
    // Yubico OTP has a private ID of 12 digits in the counter's place, and the other modes nothing.
    let is_aes = SecretEncoding::Hex.decode(secret).is_ok_and(|it| it.len() == AES_SECRET);
    let is_scan_code = secret.is_empty() && counter.is_empty() && !row.cell(5).is_empty();
    if (is_aes && matches!(counter.len(), 0 | 12)) || is_scan_code {
        return Err(entry.skip("it is Yubico OTP or a static password, not OATH-HOTP".into()));
    }
    Ok(Slot { public_id, secret, digits: None, counter })
}

/// Where a traditional row has its slot. In some locales, the time before it has a comma.
fn slot_index(row: &Row) -> usize {
    if row.cell(2).contains(':') { 3 } else { 2 }
}

fn other_mode(first: &str) -> Option<&'static str> {
    OTHER_MODES.iter().find(|(start, _)| first.starts_with(start)).map(|(_, name)| *name)
}

/// Skips all but the last OATH-HOTP row of a key, since programming a slot ends its old secret.
/// Yubico's format does not say which slot a row is for.
fn skip_overwritten(entries: &mut [Entry]) {
    let mut last = HashMap::new();
    for entry in entries.iter_mut().rev().filter(|entry| entry.seed.is_ok()) {
        let Some(serial) = entry.serial.clone() else { continue };
        let line = *last.entry(serial).or_insert(entry.line);
        if line != entry.line {
            let reason = format!(
                "line {line} programs this key again; if that is for its other slot, delete that line"
            );
            entry.seed = Err(entry.skip(reason));
        }
    }
}
