//! Bytes to text, for every format.

use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tfad_api::secret::Secret;
use zeroize::Zeroizing;

/// How much of a file without a byte-order mark is searched for the zero bytes of UTF-16.
const SNIFFED: usize = 256;
const MOST_LINES: usize = 1_000_000;
const LONGEST_LINE: usize = 16 << 10;
/// Marks that editors and web pages leave behind, and the end-of-file mark of DOS.
const INVISIBLE: [char; 6] = ['\u{feff}', '\u{200b}', '\u{200e}', '\u{200f}', '\u{ad}', '\u{1a}'];

pub struct Text {
    pub content: Zeroizing<String>,
    /// Whether the encoding was guessed, because nothing marked it and it is not UTF-8.
    pub guessed: bool,
}

pub fn read_up_to(source: impl Read, largest: u64) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(Vec::new());
    if source.take(largest + 1).read_to_end(&mut bytes)? as u64 > largest {
        let (unit, name) = if largest >= 1 << 20 { (1 << 20, "MiB") } else { (1 << 10, "KiB") };
        return Err(io::Error::other(format!("it is larger than {} {name}", largest / unit)));
    }
    Ok(bytes)
}

/// Decodes a file into text whose lines end in `\n`, and whose only blanks are spaces and tabs.
pub fn decode(bytes: &[u8], named: Option<&'static Encoding>) -> Result<Text, String> {
    let Text { content, guessed } =
        verbatim(bytes, named, "unpack an archive, and save a workbook as CSV")?;
    let content = tidy(&content);
    Ok(Text { content, guessed })
}

/// Reads a passphrase from the first line. Every character counts, even an invisible one.
pub fn passphrase(bytes: &[u8]) -> Result<Secret, String> {
    let text = verbatim(bytes, None, "a passphrase is one line, as it would be typed")?.content;
    Ok(text.split(['\r', '\n']).next().unwrap_or_default().into())
}

/// Decodes a file, and drops only the byte-order mark. `if_binary` is the advice for a file that is
/// not text.
fn verbatim(
    bytes: &[u8],
    named: Option<&'static Encoding>,
    if_binary: &str,
) -> Result<Text, String> {
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err("it is UTF-32; save it as UTF-8".into());
    }
    let (marked, bytes) = match Encoding::for_bom(bytes) {
        Some((encoding, mark)) => (Some(encoding), &bytes[mark..]),
        None => (None, bytes),
    };
    let known = marked
        .or(named)
        .or_else(|| unmarked_utf16(bytes))
        .or_else(|| str::from_utf8(bytes).is_ok().then_some(UTF_8))
        .or_else(|| declared(bytes));
    let encoding = known.unwrap_or(WINDOWS_1252);
    let Some(decoded) = encoding.decode_without_bom_handling_and_without_replacement(bytes) else {
        let name = encoding.name();
        return Err(format!("it is not valid {name}: it is damaged or cut off"));
    };
    let content = Zeroizing::new(decoded.into_owned());
    if content.contains('\0') {
        return Err(format!("it is not text; {if_binary}"));
    }
    let guessed = known.is_none();
    Ok(Text { content, guessed })
}

/// The lines that hold anything, trimmed, with their numbers.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let numbered = (1..).zip(text.lines().map(str::trim));
    numbered.filter(|(_, line)| !line.is_empty())
}

/// Refuses a text with too many lines, to limit the memory that its entries take.
pub fn limit_lines(text: &str) -> Result<(), String> {
    for (earlier, (number, line)) in lines(text).enumerate() {
        if earlier == MOST_LINES {
            return Err(format!("it has more than {MOST_LINES} lines; split it"));
        }
        if line.len() > LONGEST_LINE {
            return Err(format!("line {number} has more than {LONGEST_LINE} bytes"));
        }
    }
    Ok(())
}

fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let (pairs, _) = bytes[..bytes.len().min(SNIFFED)].as_chunks::<2>();
    let mostly_zero =
        |side: usize| pairs.iter().filter(|pair| pair[side] == 0).count() > pairs.len() / 2;
    match (mostly_zero(0), mostly_zero(1)) {
        (true, false) => Some(UTF_16BE),
        (false, true) => Some(UTF_16LE),
        _ => None,
    }
}

/// The code page that an XML declaration names.
fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|&b| b == b'>').next()?;
    let (_, rest) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    let encoding = Encoding::for_label(rest.split(['"', '\'']).nth(1)?.as_bytes())?;
    (encoding.is_ascii_compatible() && encoding != UTF_8).then_some(encoding)
}

fn tidy(text: &str) -> Zeroizing<String> {
    let mut tidy = Zeroizing::new(String::with_capacity(text.len()));
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\r' if characters.peek() == Some(&'\n') => {}
            '\r' => tidy.push('\n'),
            '\0'..='\u{19}' | ' '..='~' => tidy.push(character),
            _ if INVISIBLE.contains(&character) => {}
            _ if character.is_whitespace() => tidy.push(' '),
            _ => tidy.push(character),
        }
    }
    tidy
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_save_a_text_reads_the_same() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(order).collect::<Vec<_>>()
        };
        for bytes in [
            "josé 1\nb\n".into(),
            "\u{feff}josé\u{a0}1\r\nb\r\n\u{1a}".into(),
            b"jos\xe9 1\rb\r".to_vec(),
            utf16("\u{feff}josé 1\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}josé 1\nb\n", u16::to_be_bytes),
            utf16("josé 1\nb\n", u16::to_le_bytes),
            utf16("josé 1\nb\n", u16::to_be_bytes),
        ] {
            assert_eq!(*decode(&bytes, None).unwrap().content, "josé 1\nb\n");
        }
    }

    #[test]
    fn a_code_page_is_a_guess_unless_it_is_named_or_declared() {
        assert!(decode(b"\xb3", None).unwrap().guessed);
        let named = decode(b"\xb3", Some(encoding_rs::WINDOWS_1250)).unwrap();
        assert!(*named.content == "ł" && !named.guessed);
        let declared = decode(b"<?xml encoding='iso-8859-2'?>\xb3", None).unwrap();
        assert!(declared.content.ends_with('ł') && !declared.guessed);
    }

    #[test]
    fn what_is_not_text_is_refused() {
        for (bytes, cause) in [
            (b"PK\x03\x04\x14\0\0\0\x08\0".as_slice(), "not text"),
            (b"\xff\xfea\0b", "cut off"),
            (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
        ] {
            assert!(decode(bytes, None).err().unwrap().contains(cause));
        }
    }
}
