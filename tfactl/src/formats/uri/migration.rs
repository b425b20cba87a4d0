//! Google Authenticator's export, `otpauth-migration://offline?data=…`. The data is a Protocol
//! Buffers message in base64.

use std::collections::{BTreeMap, BTreeSet};

use data_encoding::BASE64_NOPAD;
use percent_encoding::percent_decode_str;
use tfad_api::admin::{Algorithm, DeviceKind, Seed};
use zeroize::Zeroizing;

use super::{issuer, skip_other_issuer};
use crate::formats::field::{self, Bytes};
use crate::formats::{Entry, Options, Stated};

const DAMAGED: &str = "the export is damaged or cut off";

// The fields of an export.
const ACCOUNT: u64 = 1;
const PART_COUNT: u64 = 3;
const PART_INDEX: u64 = 4;
const EXPORT_ID: u64 = 5;

// The fields of an account.
const SECRET: u64 = 1;
const NAME: u64 = 2;
const ISSUER: u64 = 3;
const ALGORITHM: u64 = 4;
const DIGITS: u64 = 5;
const TYPE: u64 = 6;
const COUNTER: u64 = 7;
const ACCOUNT_ID: u64 = 8;

#[derive(Clone, Copy)]
enum Value<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

/// What the exports of one file have shown so far.
#[derive(Default)]
pub struct Exports {
    /// The parts of each export, by its ID and its number of parts. The app spreads a long export
    /// over several QR codes.
    parts: BTreeMap<(u64, u64), BTreeSet<u64>>,
    issuers: BTreeSet<String>,
}

impl Exports {
    /// Reads the accounts of one URI, given without its scheme.
    pub fn read(
        &mut self,
        line: usize,
        uri: &str,
        options: &Options,
    ) -> Result<Vec<Entry>, &'static str> {
        let data = data(uri)?;
        let (mut entries, mut id, mut count, mut index) = (Vec::new(), 0, 0, 0);
        for field in fields(&data).ok_or(DAMAGED)? {
            match field {
                (ACCOUNT, Value::Bytes(account)) => {
                    let fields = fields(account).ok_or(DAMAGED)?;
                    let (named, label) = (text(&fields, ISSUER)?, text(&fields, NAME)?);
                    let issuer = issuer(named, label);
                    self.issuers.insert(issuer.into());
                    entries.push(Entry::read(line, |entry| {
                        entry.user = field::account(label);
                        skip_other_issuer(issuer, options, entry)?;
                        device(&fields, options)
                    }));
                }
                (ACCOUNT, Value::Number(_)) => return Err(DAMAGED),
                (PART_COUNT, Value::Number(number)) => count = number,
                (PART_INDEX, Value::Number(number)) => index = number,
                (EXPORT_ID, Value::Number(number)) => id = number,
                _ => {}
            }
        }
        if entries.is_empty() {
            return Err("the export holds no account");
        }
        self.parts.entry((id, count)).or_default().insert(index);
        Ok(entries)
    }

    /// An export holds a phone's accounts at other services too. Each of those knows its secret,
    /// and could log in with it here.
    pub fn refuse_several_issuers(&self, options: &Options) -> Result<(), String> {
        if self.issuers.len() < 2 || options.issuer.is_some() {
            return Ok(());
        }
        let issuers: Vec<String> = self.issuers.iter().map(|it| format!("{it:?}")).collect();
        Err(format!(
            "it holds the secrets of several issuers: {}\nSay which is yours with --issuer",
            issuers.join(", ")
        ))
    }

    /// Returns a note for each export of which a part is missing.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        self.parts.iter().filter_map(|(&(_, count), parts)| {
            let seen = parts.len() as u64;
            (seen < count).then(|| format!("it has only {seen} of an export's {count} QR codes"))
        })
    }
}

fn data(uri: &str) -> Result<Bytes, &'static str> {
    let data = uri.split(['?', '&']).find_map(|pair| pair.strip_prefix("data="));
    let data = percent_decode_str(data.ok_or("the export has no data")?);
    // A tool that decodes the URI may turn + into a blank, or use base64's alphabet for URLs.
    let symbols = data.filter(|&symbol| symbol != b'=').map(|symbol| match symbol {
        b' ' | b'-' => b'+',
        b'_' => b'/',
        other => other,
    });
    let symbols = Zeroizing::new(symbols.collect::<Vec<u8>>());
    BASE64_NOPAD.decode(&symbols).map(Zeroizing::new).map_err(|_| DAMAGED)
}

/// Returns the text of the field `number`, which is empty if there is none.
fn text<'a>(fields: &[(u64, Value<'a>)], number: u64) -> Result<&'a str, &'static str> {
    match fields.iter().rfind(|(it, _)| *it == number) {
        Some((_, Value::Bytes(bytes))) => str::from_utf8(bytes).map_err(|_| DAMAGED),
        Some((_, Value::Number(_))) => Err(DAMAGED),
        None => Ok(""),
    }
}

fn device(fields: &[(u64, Value<'_>)], options: &Options) -> Result<Seed, String> {
    let (mut secret, mut kind, mut next) = ([].as_slice(), None, 0);
    let mut stated = Stated::default();
    for &field in fields {
        match field {
            (SECRET, Value::Bytes(bytes)) => secret = bytes,
            (NAME | ISSUER | ACCOUNT_ID, _) | (ALGORITHM | DIGITS | TYPE, Value::Number(0)) => {}
            (ALGORITHM, Value::Number(1)) => stated.algorithm = Some(Algorithm::HmacSHA1),
            (ALGORITHM, Value::Number(2)) => stated.algorithm = Some(Algorithm::HmacSHA256),
            (ALGORITHM, Value::Number(3)) => stated.algorithm = Some(Algorithm::HmacSHA512),
            (ALGORITHM, _) => return Err("the algorithm must be SHA-1, SHA-256 or SHA-512".into()),
            (DIGITS, Value::Number(1)) => stated.digits = Some(6),
            (DIGITS, Value::Number(2)) => stated.digits = Some(8),
            (DIGITS, _) => return Err("the number of digits must be 6 or 8".into()),
            (TYPE, Value::Number(1)) => kind = Some(DeviceKind::Hotp),
            (TYPE, Value::Number(2)) => kind = Some(DeviceKind::Totp),
            (COUNTER, Value::Number(counter)) => next = counter,
            (number, _) => return Err(format!("its field {number} is not understood")),
        }
    }
    let kind = kind.ok_or("the export does not give its type")?;
    let mut seed = options.seed(kind, secret, stated)?;
    if kind == DeviceKind::Hotp {
        seed.next = next;
    }
    Ok(seed)
}

/// Splits a message into its fields, each with its number. Returns `None` if it is malformed.
fn fields(mut message: &[u8]) -> Option<Vec<(u64, Value<'_>)>> {
    let mut fields = Vec::new();
    while !message.is_empty() {
        let tag = varint(&mut message)?;
        let value = match tag & 7 {
            0 => Value::Number(varint(&mut message)?),
            2 => {
                let length = usize::try_from(varint(&mut message)?).ok()?;
                Value::Bytes(message.split_off(..length)?)
            }
            _ => return None,
        };
        fields.push((tag >> 3, value));
    }
    Some(fields)
}

/// Takes a number off `bytes`. Each byte has seven of its bits, the lowest first.
fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0_u128;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = bytes.split_off_first()?;
        number |= u128::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return number.try_into().ok();
        }
    }
    None
}
