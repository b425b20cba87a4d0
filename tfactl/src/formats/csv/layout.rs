//! Which column of a table holds what.

use super::{Row, SecretEncoding, field};

#[derive(Clone, Copy, PartialEq)]
pub enum Column {
    User,
    Serial,
    Secret,
    Type,
    Algorithm,
    Digits,
    Period,
    Counter,
    PeriodOrCounter,
    Pin,
}

pub struct Layout {
    pub first_line: usize,
    /// How the secrets are encoded. `None` if the layout does not say.
    pub secret_encoding: Option<SecretEncoding>,
    columns: Vec<Option<Column>>,
    header: Option<Vec<String>>,
}

impl Layout {
    pub fn of_header(row: &Row) -> Option<Self> {
        let names: Vec<String> = row.cells.iter().map(|cell| plain(cell)).collect();
        let columns: Vec<_> = names.iter().map(|name| column(name)).collect();
        let position = |column| columns.iter().position(|&it| it == Some(column));
        let secret = &names[position(Column::Secret)?];
        position(Column::Serial).or(position(Column::User))?;
        let is_entra = secret == "secretkey" && names.iter().any(|name| name == "upn");
        let secret_encoding = match secret {
            _ if secret.contains("hex") => Some(SecretEncoding::Hex),
            _ if secret.contains("base32") || is_entra => Some(SecretEncoding::Base32),
            _ => None,
        };
        Some(Self {
            first_line: row.line,
            secret_encoding,
            columns,
            header: Some(row.cells.clone()),
        })
    }

    /// Recognises privacyIDEA's columns: serial and seed, and then optionally type, digits, and
    /// period or counter.
    pub fn of_privacyidea(row: &Row) -> Option<Self> {
        use Column::{Digits, PeriodOrCounter, Secret, Serial, Type};
        let columns = [Serial, Secret, Type, Digits, PeriodOrCounter];
        let has_secret = row.cells.get(1).is_some_and(|cell| field::could_be_secret(cell));
        let kind = row.cells.get(2).filter(|cell| !cell.is_empty());
        let has_kind = kind.is_some_and(|kind| field::kind(kind).is_ok());
        // A row with a fault is a row all the same, and must not pass for a title.
        let has_digit = |cell: &String| cell.bytes().any(|byte| byte.is_ascii_digit());
        let is_key = |cell: &String| has_digit(cell) && SecretEncoding::Hex.decode(cell).is_ok();
        let is_row = has_kind
            || (has_secret && is_key(&row.cells[1]))
            || (has_secret && kind.is_none() && !row.cells[1].contains(' '));
        is_row.then(|| Self {
            first_line: row.line,
            secret_encoding: has_kind.then_some(SecretEncoding::Hex),
            columns: columns.map(Some).into(),
            header: None,
        })
    }

    pub fn has_header(&self) -> bool {
        self.header.is_some()
    }

    /// Whether `row` is the header, which is repeated in files that were joined.
    pub fn is_header(&self, row: &Row) -> bool {
        self.header.as_ref() == Some(&row.cells)
    }

    /// Refuses a row in which it is not certain what a cell means.
    pub fn validate(&self, row: &Row) -> Result<(), String> {
        let mut beyond = row.cells.iter().skip(self.columns.len());
        let last_is_read = self.columns.last().is_some_and(Option::is_some);
        if last_is_read && beyond.any(|cell| !cell.is_empty()) {
            let known = self.columns.len();
            return Err(format!("the row has more than {known} cells"));
        }
        let filled = (1..).zip(self.columns.iter().zip(&row.cells));
        for (number, (column, cell)) in filled.filter(|(_, (_, cell))| !cell.is_empty()) {
            if column.is_some_and(|column| self.cell(row, column) != Some(cell)) {
                return Err(format!(
                    "column {number} contradicts an earlier one of the same meaning; delete one"
                ));
            }
        }
        Ok(())
    }

    /// Returns the cell of `column`, or `None` if it is empty.
    pub fn cell<'a>(&self, row: &'a Row, column: Column) -> Option<&'a str> {
        self.columns
            .iter()
            .zip(&row.cells)
            .find(|(it, cell)| **it == Some(column) && !cell.is_empty())
            .map(|(_, cell)| cell.as_str())
    }
}

fn plain(name: &str) -> String {
    let symbols = name.chars().filter(char::is_ascii_alphanumeric);
    symbols.map(|symbol| symbol.to_ascii_lowercase()).collect()
}

fn column(name: &str) -> Option<Column> {
    let units = ["hex", "base32", "seconds", "sec"];
    let bare = units.iter().find_map(|unit| name.strip_suffix(unit));
    let bare = bare.or_else(|| units[..2].iter().find_map(|unit| name.strip_prefix(unit)));
    Some(match bare.unwrap_or(name) {
        "upn" | "userprincipalname" | "user" | "username" | "login" | "account" => Column::User,
        "serial" | "serialnumber" | "serialno" | "sn" | "tokenserial" => Column::Serial,
        "secret" | "secretkey" | "seed" | "key" | "otpkey" => Column::Secret,
        "type" | "tokentype" | "kind" => Column::Type,
        "algorithm" | "hash" | "hashlib" | "hashfunction" | "hashalgorithm" => Column::Algorithm,
        "digits" | "otplen" | "otplength" => Column::Digits,
        "period" | "timeinterval" | "interval" | "timestep" | "step" => Column::Period,
        "counter" | "movingfactor" => Column::Counter,
        "steporcounter" | "periodorcounter" => Column::PeriodOrCounter,
        "pin" | "otppin" | "tokenpin" => Column::Pin,
        _ => return None,
    })
}
