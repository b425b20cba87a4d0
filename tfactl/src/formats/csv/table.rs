//! Text to rows of cells, however a spreadsheet saved them.

use csv::{ReaderBuilder, StringRecord};

use crate::formats::field::{self, has_digit, holds_key};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How many lines of title and comments may stand above a table.
const LONGEST_PREAMBLE: usize = 100;

#[derive(Clone)]
pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
    /// Whether a quote is left open, so that the row includes the lines after it.
    runs_on: bool,
}

impl Row {
    /// Returns the cell at `index`, which is empty if the row ends before it.
    pub fn cell(&self, index: usize) -> &str {
        self.cells.get(index).map_or("", String::as_str)
    }

    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(String::as_str).filter(|cell| !cell.is_empty())
    }

    pub fn is_comment(&self) -> bool {
        self.filled().next().is_some_and(|cell| cell.starts_with('#') && !is_error(cell))
    }

    pub fn refuse_open_quote(&self) -> Result<(), &'static str> {
        if self.runs_on {
            return Err("a quote is not closed, so the lines after it were not read");
        }
        Ok(())
    }

    /// Whether this row, which stands above the first token of a table without a header, could be
    /// a token's row with a fault. `serial` is that of the first token.
    pub fn could_be_token(&self, serial: &str) -> bool {
        let shape = |text: &str| {
            text.replace(char::is_alphabetic, "a").replace(|it: char| it.is_ascii_digit(), "0")
        };
        let is_word = |text: &str| text.chars().all(|it| it.is_alphanumeric() || "-_".contains(it));
        let first = self.cell(0);
        let is_serial = is_word(first) && (has_digit(first) || !has_digit(serial));
        self.filled().any(holds_key)
            || shape(first) == shape(serial)
            || (self.cells.len() > 1 && is_serial)
    }
}

/// Finds the first row that `recognise` knows, under any delimiter. Returns that delimiter too.
pub fn find<T>(text: &str, recognise: impl Fn(&Row) -> Option<T>) -> Option<(u8, T)> {
    let top = text.split_inclusive('\n').take(LONGEST_PREAMBLE);
    let top = &text[..top.map(str::len).sum()];
    let first = |delimiter| {
        rows(top, delimiter).find_map(|row| Some((row.line, delimiter, recognise(&row)?)))
    };
    let found = DELIMITERS.into_iter().filter_map(first).min_by_key(|(line, ..)| *line);
    found.map(|(_, delimiter, it)| (delimiter, it))
}

/// Returns the rows that are not empty.
pub fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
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
    rows.filter(|row| row.filled().next().is_some())
}

/// Takes off quotes after a blank, and the `="007"` and `'007` that keep a spreadsheet's zeros.
fn unwrap_cell(cell: &str) -> &str {
    let cell = cell.trim();
    let between = |start: &str, end: &str| cell.strip_prefix(start)?.strip_suffix(end);
    let quotes = [("=\"", "\""), ("\"", "\""), ("'", "'"), ("'", "")];
    let inner = quotes.iter().find_map(|(start, end)| between(start, end));
    inner.unwrap_or(cell).trim()
}

/// Refuses a cell that a spreadsheet has rounded, as in `1.23457E+11`, or could not compute.
pub fn refuse_damaged(name: &str, cell: &str) -> Result<(), String> {
    if is_error(cell) {
        return Err(format!("a spreadsheet has put an error in place of the {name}"));
    }
    let is_number = |text: &str| text.replace(',', ".").parse::<f64>().is_ok();
    if (cell.contains("E+") || cell.contains("e+")) && is_number(cell) {
        return Err(format!("a spreadsheet has rounded the {name}; format its column as text"));
    }
    Ok(())
}

/// Whether `cell` is a spreadsheet's error, such as `#N/A`, or `#REF!` in any language.
fn is_error(cell: &str) -> bool {
    let Some(word) = cell.strip_prefix('#') else { return false };
    let is_shouted = !word.contains(|it: char| it.is_lowercase() || it.is_whitespace());
    is_shouted && (word.ends_with(['!', '?']) || ["N/A", "N/D", "NV"].contains(&word))
}
