//! Which column of a table holds what.

use tfad_api::admin::DeviceKind;

use super::column::Column::{
    self, Algorithm, Digits, Ignore, PeriodOrCounter, Secret, Serial, Type, User,
};
use super::column::Mapping;
use super::table::Row;
use crate::formats::field::{self, SecretEncoding, has_digit, holds_key, plain};

/// The columns of privacyIDEA, and LinOTP's sixth.
const PRIVACYIDEA: [Column; 6] = [Serial, Secret, Type, Digits, PeriodOrCounter, Algorithm];
/// What privacyIDEA puts before those after `# version: 2`: a user, a resolver and a realm.
const OWNER: [Column; 3] = [User, Ignore, Ignore];
/// The columns of PingID and others.
const SHORT: [Column; 3] = [Serial, Secret, PeriodOrCounter];

pub struct Layout {
    /// How the secrets are encoded. `None` if the layout does not say.
    pub secret_encoding: Option<SecretEncoding>,
    /// The meaning of each column. `None` if it is unknown.
    pub columns: Vec<Option<Column>>,
    /// The row that the layout was recognised by: the header, or else a token.
    first: Row,
    origin: Origin,
}

/// Where the meanings of the columns come from.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Header,
    PrivacyIdea,
    Short,
    Flags,
}

impl Layout {
    pub fn of_header(row: &Row, mappings: &[Mapping]) -> Option<Self> {
        let names: Vec<String> = row.cells.iter().map(|cell| plain(cell)).collect();
        let columns: Vec<_> = names.iter().map(|name| Column::named(name)).collect();
        let is_named = |it: &Mapping| it.number().is_none() && it.index(&row.cells).is_some();
        let mut has_names = columns.iter().any(Option::is_some) || mappings.iter().any(is_named);
        let mut layout =
            Self { secret_encoding: None, columns, first: row.clone(), origin: Origin::Header };
        layout.apply(mappings);
        for (index, name) in names.iter().enumerate().filter(|_| !row.is_comment()) {
            let is_lacking = |it: &Column| !layout.has(*it) && (*it == Secret || !layout.has(User));
            if let Some(column) = Column::loosely_named(name).filter(is_lacking) {
                layout.columns[index].get_or_insert(column);
                has_names = true;
            }
        }
        let secret = names.get(layout.position(Secret)?)?;
        if !has_names || holds_key(secret) || !(layout.has(Serial) || layout.has(User)) {
            return None;
        }
        let is_entra = secret == "secretkey" && names.iter().any(|name| name == "upn");
        layout.secret_encoding = match secret {
            _ if secret.contains("hex") => Some(SecretEncoding::Hex),
            _ if secret.contains("base32") || is_entra => Some(SecretEncoding::Base32),
            _ => None,
        };
        Some(layout)
    }

    /// Recognises a token's row in `text`, a table without a header.
    pub fn of_token(row: &Row, text: &str, mappings: &[Mapping]) -> Option<Self> {
        if row.is_comment() {
            return None;
        }
        let layout = |origin, columns, secret_encoding| Self {
            secret_encoding,
            columns,
            first: row.clone(),
            origin,
        };
        if let Some(secret) = mappings.iter().find(|it| it.column == Secret) {
            let secret = row.cell(secret.number()?);
            let is_row = holds_key(secret) || (field::could_be_secret(secret) && is_word(secret));
            return is_row.then(|| layout(Origin::Flags, Vec::new(), None));
        }
        let has_owners = text.lines().next().is_some_and(|line| plain(line) == "version2");
        let owner = if has_owners && holds_key(row.cell(4)) { OWNER.as_slice() } else { &[] };
        let (secret, third) = (row.cell(owner.len() + 1), row.cell(owner.len() + 2));
        let has_kind = field::kind(third).is_ok();
        let is_hex = has_digit(secret) && SecretEncoding::Hex.decode(secret).is_ok();
        let is_bare = is_word(secret) && (third.is_empty() || is_number(third));
        (has_kind || (field::could_be_secret(secret) && (is_hex || is_bare))).then(|| {
            let columns = owner.iter().copied().chain(PRIVACYIDEA).map(Some).collect();
            layout(Origin::PrivacyIdea, columns, has_kind.then_some(SecretEncoding::Hex))
        })
    }

    /// Settles what only the whole table shows.
    pub fn fit_to(
        &mut self,
        titles: &[Row],
        rows: &[Row],
        mappings: &[Mapping],
    ) -> Result<(), String> {
        if let Some(lost) = mappings.iter().find(|it| it.index(self.header()).is_none()) {
            return Err(format!("it has no column {:?}; give the column's number", lost.name));
        }
        let cells = |index| rows.iter().map(move |row| row.cell(index)).filter(|it| !it.is_empty());
        let has_kinds = |index| cells(index).any(|cell| field::kind(cell).is_ok());
        if self.has_header() {
            self.refuse_other_header(rows, mappings)?;
            for (index, column) in self.columns.iter_mut().enumerate() {
                let is_length = plain(self.first.cell(index)) == "length";
                match column {
                    // In the output of pskc2csv, as in PSKC, the algorithm is HOTP or TOTP.
                    Some(Algorithm) if has_kinds(index) => *column = Some(Type),
                    // A length may be that of the secret, too.
                    None if is_length && cells(index).all(|it| field::digits(it).is_ok()) => {
                        *column = Some(Digits);
                    }
                    _ => {}
                }
            }
        } else {
            if self.position(Type) == Some(2) && !has_kinds(2) && cells(2).any(is_number) {
                (self.origin, self.columns) = (Origin::Short, SHORT.map(Some).into());
            }
            self.apply(mappings);
        }
        if self.origin == Origin::Short
            && self.has(PeriodOrCounter)
            && let Some(title) = titles.iter().find(|title| title.filled().count() >= SHORT.len())
        {
            return Err(format!(
                "line {} looks like a header, but its names are unknown\n\
                 Say what column 3 holds, as in: --column 3=counter",
                title.line
            ));
        }
        // A cell too many shifts nothing that is read if the last column is not.
        if self.origin == Origin::Flags || matches!(self.columns.last(), Some(None | Some(Ignore)))
        {
            let widths = rows.iter().map(|row| row.cells.len());
            self.columns.resize(widths.fold(self.columns.len(), usize::max), None);
        }
        Ok(())
    }

    /// Gives columns the meanings of `--column`, and takes those meanings from any other column.
    fn apply(&mut self, mappings: &[Mapping]) {
        let find = |it: &Mapping| Some((it.index(self.header())?, it.column));
        let found: Vec<_> = mappings.iter().filter_map(find).collect();
        for column in &mut self.columns {
            column.take_if(|column| found.iter().any(|(_, given)| given == column));
        }
        for (index, column) in found {
            self.columns.resize(self.columns.len().max(index + 1), None);
            self.columns[index] = Some(column);
        }
    }

    /// Refuses tables with different columns that were joined into one file.
    fn refuse_other_header(&self, rows: &[Row], mappings: &[Mapping]) -> Result<(), String> {
        let differs = |row: &&Row| {
            !row.filled().any(holds_key)
                && Self::of_header(row, mappings).is_some_and(|it| it.columns != self.columns)
        };
        rows.iter().find(differs).map_or(Ok(()), |row| {
            Err(format!("line {} is a header with other columns; split the file there", row.line))
        })
    }

    pub fn has_header(&self) -> bool {
        self.origin == Origin::Header
    }

    /// The names of the columns, if the table has a header.
    pub fn header(&self) -> &[String] {
        if self.has_header() { &self.first.cells } else { &[] }
    }

    /// Whether the table is in the layout of privacyIDEA and LinOTP. They take no header, but a
    /// comment may name their columns.
    pub fn is_privacyidea(&self) -> bool {
        let starts_alike = self.columns.starts_with(&[Serial, Secret, Type].map(Some));
        self.origin == Origin::PrivacyIdea || (self.first.is_comment() && starts_alike)
    }

    /// Whether `row` is the header, which is repeated in files that were joined.
    pub fn is_header(&self, row: &Row) -> bool {
        self.header() == row.cells
    }

    /// Whether `row` stands above the table, and cannot be a token's row with a fault.
    pub fn is_title(&self, row: &Row) -> bool {
        let could_be_token = || match self.origin {
            Origin::Header => row.cells.len() > 1 && self.cell(row, Secret).is_some_and(holds_key),
            _ => row.could_be_token(self.first.cell(0)),
        };
        row.line < self.first.line && !could_be_token()
    }

    /// Refuses a row in which it is not certain what a cell means.
    pub fn validate(&self, row: &Row) -> Result<(), String> {
        row.refuse_open_quote()?;
        if self.has_header() && row.line < self.first.line {
            return Err("the row stands above the header".into());
        }
        let known = self.columns.len();
        if row.cells.iter().skip(known).any(|cell| !cell.is_empty()) {
            return Err(format!(
                "the row has more than {known} cells; if that is right, name the others with --column"
            ));
        }
        let filled = (1..).zip(self.columns.iter().zip(&row.cells));
        for (number, (column, cell)) in filled.filter(|(_, (_, cell))| !cell.is_empty()) {
            if column.is_some_and(|it| it != Ignore && self.cell(row, it) != Some(cell)) {
                return Err(format!(
                    "column {number} contradicts an earlier one of the same meaning; \
                     pass --column {number}=ignore, or delete one"
                ));
            }
        }
        Ok(())
    }

    /// Returns the cell that is the period of a time-based token and the counter of another.
    /// Refuses one that another system would have written with a third meaning.
    pub fn period_or_counter<'a>(
        &self,
        row: &'a Row,
        kind: DeviceKind,
    ) -> Result<Option<&'a str>, String> {
        let (Some(cell), Some(index)) =
            (self.cell(row, PeriodOrCounter), self.position(PeriodOrCounter))
        else {
            return Ok(None);
        };
        let is_linotp = self.origin == Origin::PrivacyIdea && self.cell(row, Algorithm).is_some();
        let (doubt, [one, other]) = match kind {
            DeviceKind::Totp if self.origin == Origin::Short && field::digits(cell).is_ok() => {
                ("a period or the number of digits", ["period", "digits"])
            }
            DeviceKind::Hotp if is_linotp && matches!(cell, "30" | "60") => {
                ("a counter, or a period that LinOTP ignores", ["counter", "period"])
            }
            _ => return Ok(Some(cell)),
        };
        let number = index + 1;
        Err(format!(
            "column {number} could be {doubt}; \
             pass --column {number}={one} or --column {number}={other}"
        ))
    }

    /// Returns the cell of `column`, or `None` if it is empty.
    pub fn cell<'a>(&self, row: &'a Row, column: Column) -> Option<&'a str> {
        self.columns
            .iter()
            .zip(&row.cells)
            .find(|(it, cell)| **it == Some(column) && !cell.is_empty())
            .map(|(_, cell)| cell.as_str())
    }

    fn position(&self, column: Column) -> Option<usize> {
        self.columns.iter().position(|&it| it == Some(column))
    }

    fn has(&self, column: Column) -> bool {
        self.position(column).is_some()
    }
}

fn is_word(cell: &str) -> bool {
    !cell.contains(' ')
}

fn is_number(cell: &str) -> bool {
    field::counter(cell).is_ok()
}
