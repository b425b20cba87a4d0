//! Reads the files of other second factors and of token vendors.
//!
//! [`parse`] turns bytes into entries and does no I/O. No message from here quotes a value that
//! could be a secret.

mod csv;
mod doubt;
mod field;
mod google;
mod hash;
mod oath;
mod pskc;
#[cfg(test)]
mod tests;
pub mod text;
pub mod u2f;
mod uri;

use clap::ValueEnum;
use jiff::ZonedDateTime;
use tfad_api::admin::{Algorithm, DeviceKind, Parameter, Seed};
use tfad_api::secret::Secret;
use zeroize::Zeroizing;

pub use self::csv::Mapping;
pub use self::field::{SecretEncoding, digits, kind, period};
pub use self::pskc::NumberEncoding;

const DEFAULT_DIGITS: u8 = 6;
const DEFAULT_PERIOD: u32 = 30;
const DEFAULT_TOTP_WINDOW: u32 = 1;
const DEFAULT_LOOK_AHEAD: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// The ~/.google_authenticator files of pam_google_authenticator
    Google,
    /// The users file of pam_oath
    Oath,
    /// otpauth:// URIs, one a line, or Google Authenticator's export
    Uri,
    /// A table of hardware tokens, as for Microsoft Entra or privacyIDEA, or a YubiKey log
    Csv,
    /// A token vendor's XML file (RFC 6030, or SafeNet's)
    Pskc,
    /// The u2f_keys files of pam-u2f
    U2f,
}

/// The settings that a file may not state, and that the user gives instead.
#[derive(Default)]
pub struct Options {
    /// The current time. Its time zone is that of the timestamps in pam_oath's file.
    pub now: ZonedDateTime,
    /// The encoding of text that has no byte-order mark and is not UTF-8.
    pub encoding: Option<&'static encoding_rs::Encoding>,
    pub secret_encoding: Option<SecretEncoding>,
    pub number_encoding: Option<NumberEncoding>,
    pub columns: Vec<Mapping>,
    /// The only token that will be imported.
    pub serial: Option<String>,
    /// The only issuer whose URIs will be imported.
    pub issuer: Option<String>,
    pub kind: Option<DeviceKind>,
    pub algorithm: Option<Algorithm>,
    pub digits: Option<u8>,
    pub period: Option<u32>,
    pub window: Option<u32>,
    /// The content of `--key-file`.
    pub key: Option<Zeroizing<Vec<u8>>>,
    /// The content of `--passphrase-file`.
    pub passphrase: Option<Zeroizing<Vec<u8>>>,
    pub u2f: u2f::Settings,
}

/// The parameters that a file gives for one device.
#[derive(Clone, Copy, Default)]
struct Stated {
    algorithm: Option<Algorithm>,
    digits: Option<u8>,
    period: Option<u32>,
}

impl Stated {
    /// What pam_google_authenticator and pam_oath use unless their files say otherwise.
    const USUAL: Self = Self {
        algorithm: Some(Algorithm::HmacSHA1),
        digits: Some(DEFAULT_DIGITS),
        period: Some(DEFAULT_PERIOD),
    };
}

/// What a file holds.
#[derive(Debug, Default)]
pub struct Contents {
    pub entries: Vec<Entry>,
    pub keys: Vec<u2f::KeyEntry>,
    /// What the reader should know about the whole file, such as a column that was not read.
    pub notes: Vec<String>,
}

impl From<Vec<Entry>> for Contents {
    fn from(entries: Vec<Entry>) -> Self {
        Self { entries, ..Self::default() }
    }
}

/// One device, as a file describes it.
#[derive(Debug)]
pub struct Entry {
    pub line: usize,
    pub user: Option<String>,
    pub serial: Option<String>,
    /// What the reader should know, such as a setting that does not carry over.
    pub notes: Vec<String>,
    /// The device's secret and settings, or why the entry cannot be imported.
    pub seed: Result<Seed, String>,
    /// Whether the entry has no seed on purpose, as for a token of a kind that tfa has no use for.
    pub is_skipped: bool,
}

/// Parses a file into entries. An error says why none of the file can be imported.
pub fn parse(format: Format, bytes: &[u8], options: &Options) -> Result<Contents, String> {
    let text = text::decode(bytes, options.encoding)?;
    if text.content.trim().is_empty() {
        return Err("it is empty".into());
    }
    refuse_other_format(format, &text.content)?;
    if format != Format::Pskc {
        text::limit_lines(&text.content)?;
    }
    let mut contents = match format {
        Format::Google => google::parse(&text.content, options).into(),
        Format::Oath => oath::parse(&text.content, options).into(),
        Format::Uri => uri::parse(&text.content, options)?,
        Format::Csv => csv::parse(&text.content, options)?,
        Format::Pskc => pskc::parse(&text.content, options)?.into(),
        Format::U2f => {
            let keys = u2f::parse(&text.content, &options.u2f)?;
            return Ok(Contents { keys, ..Contents::default() });
        }
    };
    if contents.entries.is_empty() {
        return Err("it holds no entry of this format".into());
    }
    hash::settle(&mut contents.entries, options);
    for entry in &mut contents.entries {
        if text.guessed && entry.has_accents() {
            let note = "read as Windows-1252; if that is wrong, name the code page with --encoding";
            entry.notes.push(note.into());
        }
        if entry.seed.is_err() {
            // With a column missing, the secret may stand where a name should.
            entry.user.take_if(|user| field::could_be_secret(user));
            entry.serial.take_if(|it| field::could_be_secret(it));
        }
    }
    Ok(contents)
}

fn title_note(line: usize) -> String {
    format!("line {line} is taken for a title")
}

/// Fails if the text is in another format. Vendors send either XML or a table, and the errors of
/// one make no sense for the other.
fn refuse_other_format(format: Format, text: &str) -> Result<(), &'static str> {
    let text = text.trim_start();
    let has_markup = text.starts_with('<');
    let has_root = |root| text.contains(root);
    let roots = ["KeyContainer", "keycontainer", "SecretContainer", "<Tokens"];
    let is_xml = text.starts_with("<?xml") || (has_markup && roots.into_iter().any(has_root));
    match format {
        Format::Pskc if !has_markup => Err("it is not XML; for a table, use tfactl import csv"),
        Format::Pskc => Ok(()),
        _ if is_xml => Err("it is XML; for a vendor's PSKC file, use tfactl import pskc"),
        _ => Ok(()),
    }
}

impl Entry {
    /// Makes the entry for one line. `read` fills in the user, the serial and the notes as far as
    /// it gets.
    fn read(line: usize, read: impl FnOnce(&mut Self) -> Result<Seed, String>) -> Self {
        let (notes, seed) = (Vec::new(), Err(String::new()));
        let mut entry = Self { line, user: None, serial: None, notes, seed, is_skipped: false };
        entry.seed = read(&mut entry);
        entry
    }

    /// Marks the entry as left out on purpose. Returns `reason`, to take the place of its seed.
    fn skip(&mut self, reason: String) -> String {
        self.is_skipped = true;
        reason
    }

    fn has_accents(&self) -> bool {
        let pin = self.seed.as_ref().ok().and_then(|seed| seed.pin.as_ref());
        let pin = pin.map(Secret::expose);
        let texts = [self.user.as_deref(), self.serial.as_deref(), pin];
        texts.into_iter().flatten().any(|text| !text.is_ascii())
    }
}

impl Options {
    /// Makes the seed of a device. A parameter comes from the file, else from a flag, and else it
    /// is assumed. A hash from the flag counts as assumed until [`hash::settle`] has seen all seeds.
    fn seed(&self, kind: DeviceKind, secret: &[u8], stated: Stated) -> Result<Seed, String> {
        let algorithm = stated.algorithm.or(self.algorithm);
        let (digits, period) = (stated.digits.or(self.digits), stated.period.or(self.period));
        let assumed = [
            stated.algorithm.is_none().then_some(Parameter::Algorithm),
            digits.is_none().then_some(Parameter::Digits),
            (period.is_none() && kind == DeviceKind::Totp).then_some(Parameter::Period),
        ];
        let (behind, ahead) = match kind {
            DeviceKind::Totp => [self.window.unwrap_or(DEFAULT_TOTP_WINDOW); 2].into(),
            DeviceKind::Hotp => (0, self.window.unwrap_or(DEFAULT_LOOK_AHEAD)),
        };
        Ok(Seed {
            secret: field::secret(secret)?,
            kind,
            algorithm: algorithm.unwrap_or_default(),
            digits: digits.unwrap_or(DEFAULT_DIGITS),
            period_seconds: period.unwrap_or(DEFAULT_PERIOD),
            assumed: assumed.into_iter().flatten().collect(),
            drift_steps: 0,
            behind,
            ahead,
            default_window: self.window.is_none(),
            next: 0,
            pin: None,
            expires: None,
            scratch_codes: None,
        })
    }

    fn current_step(&self, period: u32) -> i64 {
        self.now.timestamp().as_second() / i64::from(period)
    }
}
