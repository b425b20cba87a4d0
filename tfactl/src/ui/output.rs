//! Printing. Text from outside goes through [`escape`] first, or into a [`table`].

use std::fmt::{Display, Write as _};
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use serde::Serialize;
use tfad_api::admin::shell;

use crate::error::{Answer, Error, Kind, Result};

#[derive(Clone, Copy)]
pub struct Output {
    json: bool,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json }
    }

    pub fn is_json(self) -> bool {
        self.json
    }

    /// Whether [`Self::say`] reaches a terminal.
    pub fn is_terminal(self) -> bool {
        if self.json { io::stderr().is_terminal() } else { io::stdout().is_terminal() }
    }

    /// Prints the result of a verb: `value` with `--json`, and otherwise `text`.
    pub fn result(self, value: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json { self.json(value) } else { self.say(text) }
    }

    /// Prints the result of a verb that has succeeded, and returns the answer for that.
    pub fn done(self, value: &impl Serialize, text: impl Display) -> Result<Answer> {
        self.result(value, text).map(|()| Answer::Yes)
    }

    /// Prints lines for people. With `--json` they go to standard error.
    pub fn say(self, text: impl Display) -> Result<()> {
        if self.json { write_line(io::stderr(), text) } else { write_line(io::stdout(), text) }
    }

    /// Prints `tfactl: TEXT` on standard error.
    pub fn warn(self, text: impl Display) {
        // There is no other place left to complain in.
        let _ = write_line(io::stderr(), format_args!("tfactl: {text}"));
    }

    /// Passes on a warning of the daemon's, if there is one.
    pub fn relay(self, warning: Option<&str>) {
        if let Some(warning) = warning {
            self.warn(escape_lines(warning));
        }
    }

    /// Prints an error for people and, with `--json`, for scripts. Returns its exit status.
    pub fn report(self, error: &Error) -> ExitCode {
        if error.kind != Kind::ClosedPipe {
            let hint = error.hint.as_ref().map(|hint| format!("\n{hint}"));
            let text = format!("{}{}", error.message, hint.unwrap_or_default());
            self.warn(escape_lines(&text));
        }
        self.report_as_json(error)
    }

    /// Prints an error for scripts only, if `--json` was given. Returns its exit status.
    pub fn report_as_json(self, error: &Error) -> ExitCode {
        if self.is_json() {
            let _ = self.json(&serde_json::json!({ "error": error }));
        }
        ExitCode::from(if error.kind == Kind::Usage { 2 } else { 3 })
    }

    /// Prints one JSON value on one line of standard output.
    pub fn json(self, value: &impl Serialize) -> Result<()> {
        write_line(io::stdout(), to_json(value)?)
    }
}

/// Prints `{"KEY":[…]}` page by page, for a list that may be too long to hold in memory.
///
/// After a failure the list stays open, so that no parser takes a part for the whole.
pub struct JsonList {
    /// The start of the JSON. It is held back until there is an entry, so that an early error is
    /// the only output.
    opening: Option<String>,
    is_finished: bool,
}

impl JsonList {
    pub fn new(key: &str) -> Self {
        Self { opening: Some(format!("{{\"{key}\":[")), is_finished: false }
    }

    pub fn extend(&mut self, entries: impl IntoIterator<Item = impl Serialize>) -> Result<()> {
        let mut text = String::new();
        for entry in entries {
            text += self.opening.take().as_deref().unwrap_or(",");
            // By way of a `Value`, which sorts the keys.
            text += &to_json(&serde_json::to_value(entry).map_err(Error::failure)?)?;
        }
        write(io::stdout(), &text)
    }

    pub fn finish(mut self) -> Result<()> {
        self.is_finished = true;
        write_line(io::stdout(), self.opening.take().unwrap_or_default() + "]}")
    }
}

impl Drop for JsonList {
    /// Ends the line of an unfinished list, so that the error that follows has a line of its own.
    fn drop(&mut self) {
        if !self.is_finished && self.opening.is_none() {
            let _ = write_line(io::stdout(), "");
        }
    }
}

fn write_line(stream: impl Write, text: impl Display) -> Result<()> {
    write(stream, &zeroize::Zeroizing::new(format!("{text}\n")))
}

fn write(mut stream: impl Write, text: &str) -> Result<()> {
    let written = stream.write_all(text.as_bytes());
    written.and_then(|()| stream.flush()).map_err(|cause| {
        let kind = match cause.kind() {
            io::ErrorKind::BrokenPipe => Kind::ClosedPipe,
            _ => Kind::Failure,
        };
        Error::new(kind, format!("cannot write the output: {cause}"))
    })
}

/// JSON that is as safe to show on a terminal as escaped text is.
pub fn to_json(value: &impl Serialize) -> Result<String> {
    let json = serde_json::to_string(value).map_err(Error::failure)?;
    let mut safe = String::with_capacity(json.len());
    for c in json.chars() {
        if is_deceptive(c) {
            let _ = write!(safe, "\\u{:04x}", u32::from(c));
        } else {
            safe.push(c);
        }
    }
    Ok(safe)
}

/// Whether `c` controls a terminal, reorders what is shown, or cannot be seen.
fn is_deceptive(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

/// Spells out control and bidirectional characters, such as `\n` and `\u{1b}`.
pub fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_deceptive(c) {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Like [`escape`], but keeps line breaks.
pub fn escape_lines(text: &str) -> String {
    text.split('\n').map(escape).collect::<Vec<_>>().join("\n")
}

/// The account as it is written in a command that a message suggests.
pub fn as_arguments(user: &str, is_virtual: bool) -> String {
    escape(&shell::as_arguments(user, is_virtual))
}

pub fn shell_word(text: &str) -> String {
    escape(&shell::shell_word(text))
}

/// Formats a number with its noun: `1 device`, `2 devices`.
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    match number.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        number => format!("{number} {noun}s"),
    }
}

/// Rows in aligned columns, each cell escaped. A heading is a row like any other.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> =
        rows.into_iter().map(|row| row.map(|cell| escape(&cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        let lengths = rows.iter().map(|row| row[column].chars().count());
        lengths.max().unwrap_or(0)
    });
    let lines = rows.iter().map(|row| {
        let mut line = String::new();
        for (cell, width) in row.iter().zip(widths) {
            line.push_str(cell);
            line.push_str(&" ".repeat(width - cell.chars().count() + 2));
        }
        line.trim_end().to_owned()
    });
    lines.collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "é\n\u{1b}[2J\u{9b}\u{7f}\u{202e}\u{2066}";

    #[test]
    fn outside_text_cannot_steer_the_terminal() {
        assert_eq!(escape(HOSTILE), r"é\n\u{1b}[2J\u{9b}\u{7f}\u{202e}\u{2066}");
    }

    #[test]
    fn json_is_safe_to_show_and_still_holds_the_same_text() {
        let json = to_json(&HOSTILE).unwrap();
        assert!(!json.chars().any(is_deceptive), "{json}");
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), HOSTILE);
    }

    #[test]
    fn columns_line_up_after_escaping() {
        let rows = [["a\n", "b"], ["é", "c"]].map(|row| row.map(String::from));
        assert_eq!(table(rows), "a\\n  b\né    c");
    }
}
