//! The lines of one PAM file.
//!
//! What libpam would fail on, or what its versions read differently, is an error here.

use std::ops::Range;

use super::control::Control;

/// The longest line allowed. libpam before 1.6 cuts a longer line in two.
const LONGEST_LINE: usize = 1023;

/// A line with its continuation lines, a comment, or a blank line.
#[derive(Debug)]
pub struct Line {
    pub number: usize,
    /// Where the line is in the file, with its newline.
    pub span: Range<usize>,
    /// The bytes before the comment. Continuations become spaces, so that offsets stay right.
    code: Vec<u8>,
    flaw: Option<&'static str>,
}

/// What a line adds to the auth stack.
#[derive(Debug, PartialEq)]
pub enum Directive {
    Call(Call),
    Include(String),
    /// Debian's `@include`, which takes the lines of every type.
    IncludeAll(String),
    Substack(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    pub control: Control,
    /// The file name, without any directory.
    pub module: String,
    /// The module as it is written.
    pub path: String,
    pub arguments: Vec<String>,
}

impl Call {
    pub fn has(&self, argument: &str) -> bool {
        self.arguments.iter().any(|word| word == argument)
    }
}

struct Word {
    text: String,
    span: Range<usize>,
    unclosed: bool,
}

/// Splits any bytes into lines, which together are the whole file.
pub fn lines(file: &[u8]) -> Vec<Line> {
    let mut lines: Vec<Line> = Vec::new();
    let (mut offset, mut continued) = (0, false);
    for (index, physical) in file.split_inclusive(|byte| *byte == b'\n').enumerate() {
        let mut line = match continued.then(|| lines.pop()).flatten() {
            Some(line) => line,
            None => Line { number: index + 1, span: offset..offset, code: Vec::new(), flaw: None },
        };
        offset += physical.len();
        line.span.end = offset;
        continued = line.extend(physical, continued);
        if continued && offset == file.len() {
            line.flaw = Some("the file ends after a backslash");
        }
        lines.push(line);
    }
    lines
}

fn is_blank(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n')
}

impl Line {
    /// Appends one physical line, and returns whether the next line continues this one.
    fn extend(&mut self, physical: &[u8], continued: bool) -> bool {
        let comment = physical.iter().position(|byte| *byte == b'#');
        let mut code = physical[..comment.unwrap_or(physical.len())].to_vec();
        let last = code.iter().rposition(|byte| !is_blank(byte));
        let flaws = [
            (physical.contains(&0), "the line holds a NUL byte"),
            (
                code.contains(&b'\r'),
                "the line holds a carriage return (CRLF), which libpam takes for part of a word",
            ),
            (
                self.span.len() > LONGEST_LINE,
                "the line is longer than the 1023 bytes that libpam reads",
            ),
            (continued && last.is_none(), "a blank line or a comment follows the backslash"),
        ];
        let found = flaws.iter().find(|(found, _)| *found);
        self.flaw = self.flaw.or(found.map(|(_, cause)| *cause));

        let backslash = last.filter(|last| comment.is_none() && code[*last] == b'\\');
        if let Some(backslash) = backslash {
            code[backslash..].fill(b' ');
        }
        self.code.extend(code);
        backslash.is_some()
    }

    fn words(&self) -> Vec<Word> {
        let (code, mut words, mut at) = (&self.code, Vec::new(), 0);
        while let Some(skipped) = code[at..].iter().position(|byte| !is_blank(byte)) {
            let start = at + skipped;
            let bracketed = code[start] == b'[';
            let ends = |i: &usize| {
                if bracketed {
                    code[*i] == b']' && code[*i - 1] != b'\\'
                } else {
                    is_blank(&code[*i])
                }
            };
            let end = (start + 1..code.len()).find(ends);
            let text = &code[start + usize::from(bracketed)..end.unwrap_or(code.len())];
            let text = String::from_utf8_lossy(text);
            at = end.map_or(code.len(), |end| end + usize::from(bracketed));
            words.push(Word {
                text: if bracketed { text.replace("\\]", "]") } else { text.into() },
                span: self.span.start + start..self.span.start + at,
                unclosed: bracketed && end.is_none(),
            });
        }
        words
    }

    /// What follows the `#`, and where in the file that is.
    pub fn comment(&self) -> Range<usize> {
        self.span.start + self.code.len()..self.span.end
    }

    /// The type in lower case, without a leading `-`. `None` for a line without a rule.
    pub fn kind(&self) -> Option<String> {
        let first = self.words().into_iter().next()?.text.to_ascii_lowercase();
        Some(first.strip_prefix('-').unwrap_or(&first).to_owned())
    }

    /// Where the type and the control are in the file, or the `@include` that stands for both.
    pub fn head(&self) -> Option<Range<usize>> {
        let words = self.words();
        let last = usize::from(self.kind()? != "@include");
        Some(words.first()?.span.start..words.get(last)?.span.end)
    }

    /// Whether the line loads `module`, however broken the rest of it is.
    pub fn names(&self, module: &str) -> bool {
        let words = self.words();
        let named = |word: &Word| file_name(word.text.trim_end()) == module;
        words.iter().take(3).any(named)
    }

    /// Returns what the line adds to the auth stack, or `None` if it is not part of that stack.
    pub fn auth(&self) -> Result<Option<Directive>, String> {
        if let Some(flaw) = self.flaw {
            return Err(flaw.into());
        }
        let all = match self.kind().as_deref() {
            None | Some("account" | "password" | "session") => return Ok(None),
            Some("auth") => false,
            Some("@include") => true,
            Some(kind) => return Err(format!("{kind:?} is not a type of PAM rule")),
        };
        let words = self.words();
        if words.iter().any(|word| word.unclosed) {
            return Err("a bracket is not closed".into());
        }
        let mut words = words.into_iter().skip(1).map(|word| word.text);
        let mut next = |what: &str| words.next().ok_or(format!("the rule has no {what}"));
        if all {
            return Ok(Some(Directive::IncludeAll(next("file")?)));
        }
        let control = next("control")?;
        Ok(Some(match control.to_ascii_lowercase().as_str() {
            "include" => Directive::Include(next("file")?),
            "substack" => Directive::Substack(next("file")?),
            _ => {
                let control = Control::parse(&control)?;
                let path = next("module")?;
                Directive::Call(Call {
                    control,
                    module: file_name(&path).into(),
                    path,
                    arguments: words.collect(),
                })
            }
        }))
    }
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
