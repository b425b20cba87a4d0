//! Tables of hardware tokens, with a header or in one of the known layouts without one.

mod column;
mod layout;
mod table;
mod unread;
mod yubico;

use tfad_api::admin::{DeviceKind, Parameter, Seed};

use self::column::Column;
pub use self::column::Mapping;
use self::layout::Layout;
use self::table::Row;
use self::unread::Unread;
use super::{Contents, Entry, Options, SecretEncoding, Stated, field, hash, title_note};

/// What it takes to turn a row into a device.
struct Reader<'a> {
    layout: &'a Layout,
    unread: &'a Unread,
    encoding: SecretEncoding,
    options: &'a Options,
}

pub fn parse(text: &str, options: &Options) -> Result<Contents, String> {
    let mappings = options.columns.as_slice();
    let headed = table::find(text, |row| Layout::of_header(row, mappings));
    if headed.is_none()
        && mappings.is_empty()
        && let Some((delimiter, log)) = table::find(text, yubico::Log::of)
    {
        return Ok(log.parse(table::rows(text, delimiter), options));
    }
    let bare = || table::find(text, |row| Layout::of_token(row, text, mappings));
    let (delimiter, mut layout) = headed.or_else(bare).ok_or(
        "its columns are unknown\n\
         Add a header line that names them, such as: serial,secret,type,digits,period\n\
         Or name them by number, as in: --column 1=serial --column 3=secret",
    )?;
    let rows = table::rows(text, delimiter).filter(|row| !row.is_comment());
    let (titles, rows): (Vec<Row>, Vec<Row>) =
        rows.filter(|row| !layout.is_header(row)).partition(|row| layout.is_title(row));
    layout.fit_to(&titles, &rows, mappings)?;

    let unread = Unread::of(&layout, &rows);
    let encoding = match options.secret_encoding.or(layout.secret_encoding) {
        Some(encoding) => encoding,
        None => secret_encoding(&rows, &layout)?,
    };
    let reader = Reader { layout: &layout, unread: &unread, encoding, options };
    let read = |row: &Row| Entry::read(row.line, |entry| reader.device(row, entry));
    let titles = titles.iter().filter(|_| !layout.has_header()).map(|row| title_note(row.line));
    Ok(Contents {
        entries: rows.iter().map(read).collect(),
        notes: titles.chain(unread.note()).collect(),
        ..Contents::default()
    })
}

/// Decides whether the secrets are hex or base32. The alphabets overlap, so all secrets are looked
/// at, and all must be read in the same way.
fn secret_encoding(rows: &[Row], layout: &Layout) -> Result<SecretEncoding, String> {
    use SecretEncoding::{Base32, Hex};
    let secrets = || rows.iter().filter_map(|row| layout.cell(row, Column::Secret));
    let only = |this: SecretEncoding, that: SecretEncoding| {
        secrets().any(|it| {
            field::could_be_secret(it) && this.decode(it).is_ok() && that.decode(it).is_err()
        })
    };
    match (only(Hex, Base32), only(Base32, Hex)) {
        (true, false) => Ok(Hex),
        (false, true) => Ok(Base32),
        (false, false) if !secrets().any(|secret| Hex.decode(secret).is_ok()) => Ok(Base32),
        _ => Err("its secrets could be hexadecimal or base32\n\
                  Say which with --secret-encoding hex or --secret-encoding base32"
            .into()),
    }
}

impl Reader<'_> {
    fn device(&self, row: &Row, entry: &mut Entry) -> Result<Seed, String> {
        self.layout.validate(row)?;
        let cell = |column| self.layout.cell(row, column);
        entry.serial = cell(Column::Serial).map(Into::into);
        // Entra's files double an apostrophe in a name.
        entry.user = cell(Column::User).map(|user| user.replace("''", "'"));
        for (name, column) in [("serial", Column::Serial), ("user", Column::User)] {
            table::refuse_damaged(name, cell(column).unwrap_or_default())?;
        }
        let secret = cell(Column::Secret).unwrap_or_default();
        table::refuse_damaged("secret", secret)?;
        if secret.is_empty() {
            return Err("the secret is missing".into());
        }
        if is_base64(secret) && self.options.secret_encoding.is_none() {
            return Err("the secret looks like base64; a table needs hexadecimal or base32".into());
        }
        let secret = self.encoding.decode(secret)?;

        let (period, counter) = (cell(Column::Period), cell(Column::Counter));
        let named = cell(Column::Type).map(field::kind).transpose()?.or(self.options.kind);
        let kind = match (named, period, counter) {
            (Some(kind), ..) => kind,
            (None, Some(_), None) => DeviceKind::Totp,
            (None, None, Some(_)) => DeviceKind::Hotp,
            _ => {
                return Err(
                    "the row does not give the type; pass --type totp or --type hotp".into()
                );
            }
        };
        let either = self.layout.period_or_counter(row, kind)?;
        let period = period.or(either).filter(|_| kind == DeviceKind::Totp);
        let counter = counter.or(either).filter(|_| kind == DeviceKind::Hotp);
        let stated = Stated {
            algorithm: cell(Column::Algorithm).map(field::algorithm).transpose()?,
            digits: cell(Column::Digits).map(field::digits).transpose()?,
            period: period.map(field::period).transpose()?,
        };
        let mut seed = self.options.seed(kind, &secret, stated)?;
        seed.next = counter.map_or(Ok(0), field::counter)?;
        seed.pin = cell(Column::Pin).map(Into::into);
        // Some systems fill a counter column for time-based tokens too.
        if named.is_none() && kind == DeviceKind::Hotp {
            seed.assumed.insert(Parameter::Kind);
        }
        if self.layout.is_privacyidea() && stated.algorithm.is_none() {
            seed.algorithm = hash::by_length(&seed);
        }
        self.unread.check(row, self.layout, &seed)?;
        Ok(seed)
    }
}

/// Whether `secret` is padded and in mixed case, as base64 is. Its letters could pass for base32.
fn is_base64(secret: &str) -> bool {
    let has = |case: fn(&u8) -> bool| secret.as_bytes().iter().any(case);
    secret.ends_with('=') && has(u8::is_ascii_lowercase) && has(u8::is_ascii_uppercase)
}
