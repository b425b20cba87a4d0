//! Edits that carry their own undoing.
//!
//! Each line that `protect` adds or changes ends in a comment that says so. The file is then its
//! own record: it can be copied to another host, or edited, and still be restored.

use std::ops::Range;

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

use super::WRAPPER_FILES;
use super::syntax::{self, Directive, Line};

const ADDED: &str = " # tfactl protect: added";
const FOR_TRIAL: &str = " # tfactl protect: added for the trial";
/// The mark of a changed line. The line's original type and control follow it.
const CHANGED: &str = " # tfactl protect: was ";
/// The mark of a line that stands in for another. The whole original line follows it.
const REPLACES: &str = " # tfactl protect: replaces ";
/// The first line of a copy of the distro's file. The copy's digest follows it.
const COPIED: &str = "# tfactl protect: copied from the distro's file, whose SHA-256 was ";
/// A rule that does nothing. It replaces a removed rule, so that jumps over it land where they did.
const FILLER: &str = "auth [default=ignore] pam_permit.so # does nothing, but a jump counts it";

/// The rules that may follow a rule that used to end the stack, in the order in which they are
/// tried. It jumps to the last one, which records the success, as a jump does not. A login that
/// does not jump fails on the first rule, or is carried past the second.
pub(super) const LANDINGS: [&[&str]; 3] = [
    &["auth requisite pam_deny.so", "auth required pam_permit.so"],
    &["auth [default=1] pam_permit.so", "auth required pam_permit.so"],
    &[],
];

/// Changes to one file, by its lines as they were before any change.
pub struct Draft<'a> {
    text: &'a [u8],
    splices: Vec<(Range<usize>, Vec<u8>)>,
}

impl<'a> Draft<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        let splices = Vec::new();
        Self { text, splices }
    }

    /// Adds `rule` at `offset`, which is the start of a line or the end of the file.
    pub fn add(&mut self, offset: usize, rule: &str) {
        self.add_line(offset, &format!("{rule}{ADDED}"));
    }

    fn add_line(&mut self, offset: usize, line: &str) {
        let line = match self.text[..offset].last() {
            None | Some(b'\n') => format!("{line}\n"),
            // The file has no last newline, and will have none when it is restored.
            Some(_) => format!("\n{line}"),
        };
        self.splices.push((offset..offset, line.into()));
    }

    /// Replaces the type and the control of `line`. `None` if they are not on one line.
    pub fn change(&mut self, line: &Line, head: &str) -> Option<()> {
        let span = line.head()?;
        let old = &self.text[span.clone()];
        if old.contains(&b'\n') {
            return None;
        }
        let end = self.end_of(line);
        self.splices.push((span, head.into()));
        self.splices.push((end..end, [CHANGED.as_bytes(), old].concat()));
        Some(())
    }

    /// Puts `rule` in place of the whole of `line`. `None` if that is continued.
    pub fn replace(&mut self, line: &Line, rule: &str) -> Option<()> {
        let (start, end) = (line.span.start, self.end_of(line));
        let single = !self.text[start..end].contains(&b'\n');
        single.then(|| self.splices.push((start..start, format!("{rule}{REPLACES}").into())))
    }

    /// Where the newline of `line` is, or would be.
    fn end_of(&self, line: &Line) -> usize {
        line.span.end - usize::from(self.text[line.span.clone()].ends_with(b"\n"))
    }

    /// Where `mark` stands in the comment of `line`.
    fn find(&self, line: &Line, mark: &str) -> Option<Range<usize>> {
        line.kind()?;
        // A mark begins with the space ahead of the `#`.
        let from = line.comment().start.checked_sub(1)?;
        let mut windows = self.text[from..line.span.end].windows(mark.len());
        let start = from + windows.rposition(|window| window == mark.as_bytes())?;
        Some(start..start + mark.len())
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.splices.sort_by_key(|(span, _)| span.start);
        let (mut result, mut done) = (Vec::new(), 0);
        for (span, new) in &self.splices {
            result.extend(&self.text[done..span.start.max(done)]);
            result.extend(new);
            done = span.end.max(done);
        }
        result.extend(&self.text[done..]);
        result
    }

    fn remove(&mut self, line: &Line) {
        self.splices.push((line.span.clone(), Vec::new()));
    }

    /// Like [`Self::finish`], but a file that had no final newline still has none.
    fn finish_removing(self) -> Vec<u8> {
        let open_ended = !self.text.ends_with(b"\n");
        let mut result = self.finish();
        result.pop_if(|last| open_ended && *last == b'\n');
        result
    }
}

/// The numbers of the lines that `protect` added or changed.
pub fn marked_lines(text: &[u8]) -> Vec<usize> {
    let draft = Draft::new(text);
    let marked =
        |line: &&Line| [ADDED, CHANGED, REPLACES].iter().any(|it| draft.find(line, it).is_some());
    let lines = syntax::lines(text);
    lines.iter().filter(marked).map(|line| line.number).collect()
}

/// Whether `protect` added the line with this number.
pub fn is_added(text: &[u8], number: usize) -> bool {
    let added = |line: &Line| line.number == number && Draft::new(text).find(line, ADDED).is_some();
    syntax::lines(text).iter().any(added)
}

/// The file without what `protect` did to its rules.
pub fn undo(text: &[u8]) -> Vec<u8> {
    let mut draft = Draft::new(text);
    for line in &syntax::lines(text) {
        if draft.find(line, ADDED).is_some() {
            draft.remove(line);
        } else if let Some(mark) = draft.find(line, REPLACES) {
            draft.splices.push((line.span.start..mark.end, Vec::new()));
        } else if let Some((mark, head)) = draft.find(line, CHANGED).zip(line.head()) {
            let end = draft.end_of(line);
            draft.splices.push((head, text[mark.end..end].into()));
            draft.splices.push((mark.start..end, Vec::new()));
        }
    }
    draft.finish_removing()
}

/// The file without the module but with as many rules as before, for when a jump that the admin
/// wrote counts them. What is left becomes the admin's.
pub fn neutralize(text: &[u8]) -> Vec<u8> {
    let text = without_trial_rule(text);
    let mut draft = Draft::new(&text);
    for line in &syntax::lines(&text) {
        let (added, end) = (draft.find(line, ADDED), draft.end_of(line));
        if added.is_some() && brings_module_in(&text, line) {
            draft.splices.push((line.span.start..end, FILLER.into()));
        } else if let Some(mark) =
            added.or(draft.find(line, CHANGED)).or(draft.find(line, REPLACES))
        {
            draft.splices.push((mark.start..end, Vec::new()));
        }
    }
    draft.finish()
}

/// Whether a line that `protect` added is there for the module, and not for the password's rules.
fn brings_module_in(text: &[u8], line: &Line) -> bool {
    let is_this = |rule: &&str| text[line.span.clone()].starts_with(rule.as_bytes());
    match line.auth() {
        Ok(None) => false,
        Ok(Some(Directive::Substack(name))) => WRAPPER_FILES.contains(&name.as_str()),
        _ => !LANDINGS.concat().iter().any(is_this),
    }
}

pub fn with_trial_rule(text: &[u8], rule: &str) -> Vec<u8> {
    let mut draft = Draft::new(text);
    draft.add_line(text.len(), &format!("{rule}{FOR_TRIAL}"));
    draft.finish()
}

pub fn without_trial_rule(text: &[u8]) -> Vec<u8> {
    let mut draft = Draft::new(text);
    for line in &syntax::lines(text) {
        if draft.find(line, FOR_TRIAL).is_some() {
            draft.remove(line);
        }
    }
    draft.finish_removing()
}

/// A copy of the distro's file that [`without_copy_mark`] can recognise.
pub fn copy_of(text: &[u8]) -> Vec<u8> {
    let digest = HEXLOWER.encode(&Sha256::digest(text));
    [format!("{COPIED}{digest}\n").as_bytes(), text].concat()
}

/// Returns the file without the mark of a copy. `None` for a copy that the admin never edited,
/// which can be deleted.
pub fn without_copy_mark(text: &[u8]) -> Option<Vec<u8>> {
    if !text.starts_with(COPIED.as_bytes()) {
        return Some(text.into());
    }
    let rest = text.splitn(2, |byte| *byte == b'\n').nth(1)?;
    (copy_of(rest) != text).then(|| rest.into())
}
