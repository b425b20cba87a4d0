mod guarded;
mod keeper;
mod plan;
mod report;
mod sources;
mod spelling;

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use encoding_rs::Encoding;
use nix::unistd::{geteuid, gethostname};
use tfad_api::admin::{Algorithm, DeviceKind, Import, ImportKeys};
use tfad_api::limits;

use self::plan::Plan;
use crate::context::Context;
use crate::error::{Answer, Error, Kind, Result};
use crate::formats::{Format, Mapping, NumberEncoding, Options, SecretEncoding, u2f};
use crate::ui::progress::Progress;
use crate::ui::time;

const EXAMPLES: &str = "\
Examples:
  tfactl import google --dry-run
  tfactl import google '/etc/google-authenticator/{user}'
  tfactl import oath /etc/users.oath --window 10
  tfactl import u2f /etc/u2f_mappings --origin pam://office
  tfactl import csv tokens.csv --strip-domain
  tfactl import csv tokens.csv --column Takt=period --column 5=ignore
  tfactl import pskc tokens.xml --key-file transport.key";

/// Take over devices from another second factor, or tokens from a vendor's file
///
/// Spent codes stay spent, and the files are only read. Running it again is safe: it adds no
/// duplicate, moves no counter back and brings back nothing that was removed.
///
/// An entry that fails does not hold up the others, and makes the exit status 3.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    format: Format,
    /// The file, or - for standard input
    ///
    /// For google, oath and u2f, a path with {user} or {home} in it stands for one file an account.
    /// Without FILE, google reads {home}/.google_authenticator, and u2f
    /// {home}/.config/Yubico/u2f_keys.
    ///
    /// A file that belongs to a user, or lies in a user's directory, counts for that user's
    /// account alone. To trust it for others, pass it in: - <FILE
    file: Option<PathBuf>,
    /// The account that gets the devices; of a file that lists accounts, the only one to import
    #[arg(long, value_hint = clap::ValueHint::Username)]
    user: Option<String>,
    /// Import only the token with this serial number
    #[arg(long)]
    serial: Option<String>,
    /// Import only the URIs of this issuer
    #[arg(long)]
    issuer: Option<String>,
    /// The users belong to the virtual services and have no Unix accounts
    #[arg(long = "virtual")]
    is_virtual: bool,
    /// Read alice@corp.example in the file as alice
    #[arg(long)]
    strip_domain: bool,
    /// What to call the devices [default: the serial, or else google, oath, u2f or app]
    #[arg(long)]
    name: Option<String>,
    /// Print what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    hints: Hints,
}

#[derive(clap::Args)]
#[command(next_help_heading = "What a file may leave open")]
struct Hints {
    /// Steps accepted on each side, or counters ahead [default: 5 for oath; else 1 and 10]
    ///
    /// Without it, a device that is here already keeps its window.
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=i64::from(limits::WINDOW)))]
    window: Option<u32>,
    /// Whether the tokens go by the clock or by a counter
    #[arg(long = "type", value_name = "TYPE", ignore_case = true, value_parser = kinds())]
    kind: Option<DeviceKind>,
    /// sha1, sha256 or sha512 [default: sha1]
    #[arg(long)]
    algorithm: Option<Algorithm>,
    /// Digits in a code [default: 6]
    #[arg(long, value_name = "N", value_parser = crate::formats::digits)]
    digits: Option<u8>,
    /// The length of a step, such as 60 or 1m [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = period)]
    period: Option<u32>,
    /// What a table's column holds, by its name or number; may be repeated
    ///
    /// MEANING is user, serial, secret, type, algorithm, digits, period, counter, pin or ignore.
    #[arg(long = "column", value_name = "COLUMN=MEANING")]
    columns: Vec<Mapping>,
    /// How a table writes its secrets
    #[arg(long, value_name = "ENCODING", ignore_case = true)]
    secret_encoding: Option<SecretEncoding>,
    /// How a PSKC file wrote the numbers that it encrypts
    #[arg(long, value_name = "ENCODING", ignore_case = true)]
    number_encoding: Option<NumberEncoding>,
    /// The code page of a file that is neither UTF-8 nor UTF-16 [default: windows-1252]
    #[arg(long, value_name = "NAME", value_parser = code_page)]
    encoding: Option<&'static Encoding>,
    /// A file with the shared key of a PSKC file, in hexadecimal
    #[arg(long, value_name = "FILE", conflicts_with = "passphrase_file")]
    key_file: Option<PathBuf>,
    /// A file whose first line is the passphrase of a PSKC file
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
    /// pam-u2f's origin= [default: pam://HOSTNAME]
    #[arg(long, value_name = "ID")]
    origin: Option<String>,
    /// pam-u2f's appid=, for keys in its old form [default: the origin]
    #[arg(long, value_name = "ID")]
    appid: Option<String>,
    /// Demand each key's PIN, as pam-u2f does with pinverification=1
    #[arg(long)]
    pin: bool,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        require_permission(context)?;
        if self.issuer.is_some() && self.format != Format::Uri {
            return Err(Error::usage("--issuer applies only to tfactl import uri"));
        }
        if self.format == Format::U2f && (self.is_virtual || self.serial.is_some()) {
            return Err(Error::usage("--virtual and --serial do not apply to security keys"));
        }
        let (serial, issuer) = (self.serial.clone(), self.issuer.clone());
        let options = Options { serial, issuer, ..self.hints.options(self.format)? };
        let mut plan = Plan::new(&self, sources::read(&self, &options)?)?;
        let stop = match self.send(&mut plan, context) {
            Err(error) if !plan.is_begun() => return Err(error),
            sent => sent.err(),
        };
        report::print(&self, &plan, stop.as_ref(), context.out)
    }

    fn send(&self, plan: &mut Plan, context: &mut Context) -> Result<()> {
        let batches = plan.batches();
        let mut progress = Progress::new("Importing", batches.iter().map(Vec::len).sum());
        for batch in batches {
            let Self { is_virtual, dry_run, .. } = *self;
            let reply = if self.format == Format::U2f {
                let entries = batch.iter().filter_map(|&at| plan.items[at].key.take()).collect();
                let assumes_relying_party =
                    self.hints.origin.is_none() && self.hints.appid.is_none();
                context.call(&ImportKeys { entries, assumes_relying_party, dry_run })
            } else {
                let entries = batch.iter().filter_map(|&at| plan.items[at].entry.take()).collect();
                context.call(&Import { entries, is_virtual, dry_run })
            };
            let reply = reply.map_err(|error| {
                if plan.is_begun() && !self.dry_run {
                    error.hint("Part of it was imported. Run it again for the rest.")
                } else {
                    error
                }
            })?;
            progress.advance(batch.len());
            for (at, result) in batch.into_iter().zip(reply.results) {
                plan.items[at].result = Some(result);
            }
        }
        Ok(())
    }
}

impl Hints {
    fn options(&self, format: Format) -> Result<Options> {
        use Format::{Csv, Oath, Pskc, U2f, Uri};
        let open: &[Format] = &[Uri, Csv, Pskc];
        let flags: [(_, _, &[Format]); 13] = [
            ("window", self.window.is_some(), &[Oath, Uri, Csv, Pskc]),
            ("type", self.kind.is_some(), &[Csv, Pskc]),
            ("algorithm", self.algorithm.is_some(), open),
            ("digits", self.digits.is_some(), open),
            ("period", self.period.is_some(), open),
            ("column", !self.columns.is_empty(), &[Csv]),
            ("secret-encoding", self.secret_encoding.is_some(), &[Csv]),
            ("number-encoding", self.number_encoding.is_some(), &[Pskc]),
            ("key-file", self.key_file.is_some(), &[Pskc]),
            ("passphrase-file", self.passphrase_file.is_some(), &[Pskc]),
            ("origin", self.origin.is_some(), &[U2f]),
            ("appid", self.appid.is_some(), &[U2f]),
            ("pin", self.pin, &[U2f]),
        ];
        for (flag, is_given, formats) in flags {
            if is_given && !formats.contains(&format) {
                let error = Error::usage(format!("--{flag} does not apply to this format"));
                return Err(error.hint("Its files leave that in no doubt. Drop the flag."));
            }
        }
        let read = |path: &Option<PathBuf>| path.as_deref().map(sources::read_key).transpose();
        let own_origin = || format!("pam://{}", gethostname().unwrap_or_default().display());
        Ok(Options {
            now: jiff::ZonedDateTime::now(),
            encoding: self.encoding,
            secret_encoding: self.secret_encoding,
            number_encoding: self.number_encoding,
            columns: self.columns.clone(),
            serial: None,
            issuer: None,
            kind: self.kind,
            algorithm: self.algorithm,
            digits: self.digits,
            period: self.period,
            window: self.window,
            key: read(&self.key_file)?,
            passphrase: read(&self.passphrase_file)?,
            u2f: u2f::Settings {
                origin: self.origin.clone().unwrap_or_else(own_origin),
                appid: self.appid.clone(),
                pin: self.pin,
            },
        })
    }
}

/// Asks tfad whether the caller may import, before any file is read. Otherwise each file that the
/// caller cannot read would be an error.
fn require_permission(context: &mut Context) -> Result<()> {
    if geteuid().is_root() {
        return Ok(());
    }
    let nothing = Import { entries: Vec::new(), is_virtual: false, dry_run: true };
    match context.call(&nothing) {
        Err(error) if error.kind == Kind::Denied => Err(error.hint("Run it with sudo.")),
        _ => Ok(()),
    }
}

fn kinds() -> impl TypedValueParser<Value = DeviceKind> {
    PossibleValuesParser::new(["totp", "hotp"]).try_map(|word| crate::formats::kind(&word))
}

/// Parses a period: seconds, or a duration as in a template.
fn period(text: &str) -> Result<u32, String> {
    if !text.ends_with(char::is_alphabetic) {
        return crate::formats::period(text);
    }
    crate::formats::period(&time::parse_duration(text)?.as_secs_f64().to_string())
}

fn code_page(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("use a name such as windows-1250, iso-8859-15 or shift_jis")
}
