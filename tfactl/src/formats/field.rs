//! The values that several formats share. An error names the field and never quotes it.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use clap::ValueEnum;
use data_encoding::{BASE32_NOPAD, HEXLOWER, HEXLOWER_PERMISSIVE};
use tfad_api::admin::{Algorithm, DeviceKind};
use tfad_api::limits;
use tfad_api::secret::Secret;
use zeroize::Zeroizing;

pub type Bytes = Zeroizing<Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum SecretEncoding {
    Hex,
    Base32,
}

impl SecretEncoding {
    /// Decodes a secret. Letter case, blanks, hyphens and padding make no difference.
    pub(super) fn decode(self, text: &str) -> Result<Bytes, String> {
        let mut symbols = Zeroizing::new(text.as_bytes().to_ascii_uppercase());
        symbols.retain(|symbol| !b" \t\n-:".contains(symbol));
        let decoded = match self {
            Self::Hex => HEXLOWER_PERMISSIVE
                .decode(symbols.strip_prefix(b"0X").unwrap_or(&symbols))
                .map_err(|_| "the secret is not hexadecimal (pairs of 0-9 and a-f)"),
            Self::Base32 => base32(&mut symbols).ok_or("the secret is not base32 (A-Z and 2-7)"),
        };
        Ok(Zeroizing::new(decoded?))
    }
}

/// Decodes base32, and drops the bits that fill no byte, as authenticator apps do.
fn base32(symbols: &mut Vec<u8>) -> Option<Vec<u8>> {
    while symbols.pop_if(|symbol| *symbol == b'=').is_some() {}
    let length = symbols.len() * 5 / 8;
    symbols.resize(symbols.len().next_multiple_of(8), b'A');
    let mut bytes = BASE32_NOPAD.decode(symbols).ok()?;
    bytes.truncate(length);
    Some(bytes)
}

pub fn secret(bytes: &[u8]) -> Result<Secret, String> {
    if limits::SECRET.contains(&bytes.len()) {
        return Ok(HEXLOWER.encode(bytes).into());
    }
    let (least, most) = (limits::SECRET.start() * 8, limits::SECRET.end() * 8);
    Err(match bytes.len() * 8 {
        0 => "the secret is missing".into(),
        bits => format!("the secret has {bits} bits; tfa takes {least} to {most}"),
    })
}

/// Whether `text` looks like a secret, even one with a typo in it.
pub fn could_be_secret(text: &str) -> bool {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != ' ' && c != '-');
    let shortest = limits::SECRET.start() * 8 / 5;
    words
        .map(|word| word.bytes().filter(u8::is_ascii_alphanumeric).count())
        .any(|length| length >= shortest)
}

/// Whether `text` has a word that is long enough for a secret, and is no word of a language.
pub fn holds_key(text: &str) -> bool {
    let mut words = text.split(|symbol: char| !symbol.is_ascii_alphanumeric());
    words.any(|word| word.len() >= limits::SECRET.start() * 2 && has_digit(word))
}

pub fn has_digit(text: &str) -> bool {
    text.bytes().any(|byte| byte.is_ascii_digit())
}

pub fn number<N>(name: &str, text: &str, range: RangeInclusive<N>) -> Result<N, String>
where
    N: FromStr + PartialOrd + Display,
{
    // A spreadsheet writes 30 as 30.0 or 30,00. Three zeros could be a thousand.
    let whole = match text.trim().split_once(['.', ',']) {
        Some((whole, "0" | "00")) => whole,
        _ => text.trim(),
    };
    let number = whole.parse().ok().filter(|number| range.contains(number));
    let (least, most) = (range.start(), range.end());
    number.ok_or_else(|| format!("{name} must be a whole number from {least} to {most}"))
}

pub fn digits(text: &str) -> Result<u8, String> {
    number("the number of digits", text, limits::DIGITS)
}

pub fn period(text: &str) -> Result<u32, String> {
    let unit = text.trim_start_matches(|symbol: char| !symbol.is_alphabetic());
    let is_seconds = ["s", "sec", "secs", "seconds"].contains(&unit.to_lowercase().as_str());
    let seconds = text.strip_suffix(unit).filter(|_| is_seconds).unwrap_or(text);
    number("the period in seconds", seconds, limits::PERIOD)
}

pub fn counter(text: &str) -> Result<u64, String> {
    number("the counter", text, 0..=u64::MAX)
}

pub fn algorithm(text: &str) -> Result<Algorithm, String> {
    text.parse().map_err(|_| "the algorithm must be SHA-1, SHA-256 or SHA-512".into())
}

/// Parses a type, which may be a URI as in PSKC.
pub fn kind(text: &str) -> Result<DeviceKind, String> {
    match plain(text.rsplit([':', '#']).next().unwrap_or_default()).as_str() {
        "totp" | "oathtotp" | "timebased" => Ok(DeviceKind::Totp),
        "hotp" | "oathhotp" | "eventbased" | "counterbased" => Ok(DeviceKind::Hotp),
        _ => Err("the type must be totp or hotp".into()),
    }
}

/// The account in an app's label, `ISSUER:ACCOUNT`.
pub fn account(label: &str) -> Option<String> {
    let account = label.rsplit(':').next().unwrap_or_default().trim();
    (!account.is_empty()).then(|| account.into())
}

/// The letters and digits of a name, in lower case.
pub fn plain(name: &str) -> String {
    let symbols = name.chars().filter(char::is_ascii_alphanumeric);
    symbols.map(|symbol| symbol.to_ascii_lowercase()).collect()
}

#[cfg(test)]
mod tests {
    use super::SecretEncoding::{Base32, Hex};
    use super::*;

    #[test]
    fn a_key_may_be_grouped_padded_and_in_either_case() {
        for text in ["MZXW6YQ", "mzxw 6yq=", "MZXW-6YR"] {
            assert_eq!(*Base32.decode(text).unwrap(), b"foob");
        }
        for text in ["666f6f62", "66 6F:6F-62", "0x666F6F62"] {
            assert_eq!(*Hex.decode(text).unwrap(), b"foob");
        }
        assert!(Base32.decode("MZXW=6YQ").is_err() && Hex.decode("666").is_err());
    }

    #[test]
    fn a_number_with_a_thousands_mark_is_not_read_as_a_fraction() {
        assert_eq!(counter("30,00"), Ok(30));
        assert!(counter("1.000").is_err() && counter("1,234").is_err());
    }
}
