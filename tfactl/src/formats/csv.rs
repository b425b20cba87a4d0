//! Tables of hardware tokens: any that has a header, and privacyIDEA's, which has none.

mod layout;

use csv::{ReaderBuilder, StringRecord};
use tfad_api::admin::{DeviceKind, Seed};

use self::layout::{Column, Layout};
use super::{Entry, Options, SecretEncoding, field};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How many lines of title and comments may stand above a table.
const LONGEST_PREAMBLE: usize = 100;

struct Row {
    line: usize,
    cells: Vec<String>,
    /// Whether a quote is left open, so that the row includes the lines after it.
    runs_on: bool,
}

pub fn parse(text: &str, options: &Options) -> Result<Vec<Entry>, String> {
    let (delimiter, layout) = find_layout(text).ok_or(
        "its columns are unknown\n\
         Add a header line that names them, such as: serial,secret,type,digits,period",
    )?;
    let rows: Vec<Row> = rows(text, delimiter)
        .filter(|row| row.line >= layout.first_line && !layout.is_header(row))
        .collect();
    let encoding = match options.secret_encoding.or(layout.secret_encoding) {
        Some(encoding) => encoding,
        None => secret_encoding(&rows, &layout)?,
    };
    let read = |row: &Row| Entry::read(row.line, |it| device(row, &layout, encoding, options, it));
    Ok(rows.iter().map(read).collect())
}

/// Finds the delimiter and the columns. A header is preferred to a row that merely looks like a
/// token.
fn find_layout(text: &str) -> Option<(u8, Layout)> {
    let top = text.split_inclusive('\n').take(LONGEST_PREAMBLE);
    let top = &text[..top.map(str::len).sum()];
    let find = |layout: &dyn Fn(&Row) -> Option<Layout>| {
        let first = |delimiter| rows(top, delimiter).find_map(|row| layout(&row));
        let found = DELIMITERS.map(|delimiter| Some((delimiter, first(delimiter)?)));
        found.into_iter().flatten().min_by_key(|(_, layout)| layout.first_line)
    };
    find(&Layout::of_header).or_else(|| find(&Layout::of_privacyidea))
}

/// Returns the rows that are neither empty nor comments.
fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let reader = ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let row = move |record: StringRecord| {
        let position = record.position()?;
        // A record's position is that of the empty lines before it.
        let rest = text.as_bytes().get(usize::try_from(position.byte()).ok()?..)?;
        let empty_lines = rest.iter().take_while(|&&byte| byte == b'\n').count();
        let breaks_a_row = |cell: &str| {
            let mut later_lines = cell.lines().skip(1);
            later_lines
                .any(|line| line.contains(char::from(delimiter)) && field::could_be_secret(line))
        };
        Some(Row {
            line: usize::try_from(position.line()).ok()? + empty_lines,
            cells: record.iter().map(|cell| unwrap_cell(cell).into()).collect(),
            runs_on: record.iter().any(breaks_a_row),
        })
    };
    // Text in memory with rows of any length gives the reader nothing to fail on.
    let rows = reader.into_records().flatten().filter_map(row);
    rows.filter(|row| {
        let first = row.cells.iter().find(|cell| !cell.is_empty());
        first.is_some_and(|cell| !cell.starts_with('#') || Layout::of_header(row).is_some())
    })
}

/// Takes off quotes after a blank, and the `="007"` and `'007` that keep a spreadsheet's zeros.
fn unwrap_cell(cell: &str) -> &str {
    let cell = cell.trim();
    let between = |start: &str, end: &str| cell.strip_prefix(start)?.strip_suffix(end);
    let quotes = [("=\"", "\""), ("\"", "\""), ("'", "'"), ("'", "")];
    let inner = quotes.iter().find_map(|(start, end)| between(start, end));
    inner.unwrap_or(cell).trim()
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

fn device(
    row: &Row,
    layout: &Layout,
    encoding: SecretEncoding,
    options: &Options,
    entry: &mut Entry,
) -> Result<Seed, String> {
    if row.runs_on {
        return Err("a quote is not closed, so the lines after it were not read".into());
    }
    layout.validate(row)?;
    let cell = |column| layout.cell(row, column);
    entry.serial = cell(Column::Serial).map(Into::into);
    // Entra's files double an apostrophe in a name.
    entry.user = cell(Column::User).map(|user| user.replace("''", "'"));
    if cell(Column::Serial).is_some_and(is_rounded) {
        return Err("a spreadsheet has rounded the serial; format its column as text".into());
    }
    let secret = cell(Column::Secret).unwrap_or_default();
    if is_rounded(secret) {
        return Err("a spreadsheet has rounded the secret; format its column as text".into());
    }
    let secret = encoding.decode(secret)?;

    let (period, counter) = (cell(Column::Period), cell(Column::Counter));
    let kind = match (cell(Column::Type), options.kind, period, counter) {
        (Some(kind), ..) => field::kind(kind)?,
        (None, Some(kind), ..) => kind,
        (None, None, Some(_), None) => DeviceKind::Totp,
        (None, None, None, Some(_)) => DeviceKind::Hotp,
        _ => return Err("the row does not give the type; pass --type totp or --type hotp".into()),
    };
    let mut seed = options.seed(kind, &secret)?;
    match cell(Column::Algorithm) {
        Some(algorithm) => seed.algorithm = field::algorithm(algorithm)?,
        // privacyIDEA picks the hash by the secret's length, and other readers do not.
        None if !layout.has_header() && options.algorithm.is_none() => {
            if let length @ (32 | 64) = secret.len() {
                let bits = length * 8;
                return Err(format!(
                    "a secret of {bits} bits leaves the hash open; \
                     pass --algorithm sha{bits} or --algorithm sha1"
                ));
            }
        }
        None => {}
    }
    seed.digits = cell(Column::Digits).map_or(Ok(seed.digits), field::digits)?;
    let either = cell(Column::PeriodOrCounter);
    match (kind, period.or(either), counter.or(either)) {
        (DeviceKind::Totp, Some(period), _) => seed.period_seconds = field::period(period)?,
        (DeviceKind::Hotp, _, Some(counter)) => seed.next = field::counter(counter)?,
        _ => {}
    }
    seed.pin = cell(Column::Pin).map(Into::into);
    Ok(seed)
}

/// Whether a spreadsheet has rounded the cell, as in `1.23457E+11`.
fn is_rounded(cell: &str) -> bool {
    let is_number = |text: &str| text.replace(',', ".").parse::<f64>().is_ok();
    (cell.contains("E+") || cell.contains("e+")) && is_number(cell)
}
