//! XML as vendors write it: with any namespace prefix or none, names in either case, and white
//! space anywhere.

use data_encoding::BASE64_NOPAD;
use roxmltree::{Document, Error, Node, ParsingOptions};
use zeroize::Zeroizing;

use crate::formats::field::{self, Bytes};

/// How deeply elements may nest, since the parser calls itself for each level. PSKC has about ten.
const DEEPEST: usize = 64;
/// The most nodes in a document, to limit its memory. A key takes up to 100.
const MOST_NODES: u32 = 20_000_000;

/// Parses XML. A DTD is refused, and with it every entity.
pub fn parse(text: &str) -> Result<Document<'_>, String> {
    if nests_too_deeply(text) {
        return Err(format!("its elements nest more than {DEEPEST} deep"));
    }
    let above = Lines::of(text).line - 1;
    let options = ParsingOptions { nodes_limit: MOST_NODES, ..ParsingOptions::default() };
    // The parser's own messages quote the file.
    Document::parse_with_options(text.trim_start(), options).map_err(|error| match error {
        Error::NodesLimitReached => "it has too many elements; split it".into(),
        Error::DtdDetected => "it has a DOCTYPE, which PSKC has no use for; delete it".into(),
        Error::UnclosedRootNode | Error::UnexpectedEndOfStream => "it is cut off".into(),
        Error::NoRootNode => "it holds no XML".into(),
        _ => {
            let (line, column) = (error.pos().row as usize + above, error.pos().col);
            format!("it is not well-formed XML at line {line}, column {column}")
        }
    })
}

fn nests_too_deeply(mut text: &str) -> bool {
    let mut depth: usize = 0;
    while let Some((_, tag)) = text.split_once('<') {
        let opaque = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")];
        let inside = |(start, end)| Some((tag.strip_prefix(start)?, end));
        if let Some((inside, end)) = opaque.into_iter().find_map(inside) {
            text = inside.split_once(end).map_or("", |(_, rest)| rest);
            continue;
        }
        let mut quote = None;
        let end = tag.find(|symbol| {
            match (quote, symbol) {
                (None, '"' | '\'') => quote = Some(symbol),
                _ if quote == Some(symbol) => quote = None,
                _ => {}
            }
            quote.is_none() && symbol == '>'
        });
        let (tag, rest) = tag.split_at(end.unwrap_or(tag.len()));
        if tag.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if !tag.ends_with('/') {
            depth += 1;
        }
        if depth > DEEPEST {
            return true;
        }
        text = rest;
    }
    false
}

/// Finds the lines of nodes that are asked for in the order of the document, in one pass.
pub struct Lines<'a> {
    text: &'a str,
    offset: usize,
    line: usize,
}

impl<'a> Lines<'a> {
    pub fn of(whole: &'a str) -> Self {
        let text = whole.trim_start();
        let line = 1 + whole[..whole.len() - text.len()].matches('\n').count();
        let offset = 0;
        Self { text, offset, line }
    }

    pub fn at(&mut self, node: Node<'_, '_>) -> usize {
        let passed = self.text.get(self.offset..node.range().start);
        self.line += passed.unwrap_or_default().matches('\n').count();
        self.offset = node.range().start;
        self.line
    }
}

/// Look-ups by local name, in any letter case.
pub trait Element<'a>: Sized + Copy {
    fn is(self, name: &str) -> bool;

    /// The element's name, for a message.
    fn label(self) -> String;

    fn all(self, name: &str) -> impl Iterator<Item = Self>;

    /// The trimmed value of an attribute.
    fn value(self, name: &str) -> Option<&'a str>;

    /// The names of the children that are not among `known`, for a message.
    fn other_elements(self, known: &[&str]) -> impl Iterator<Item = String>;

    /// The names of the attributes that are not among `known`, for a message.
    fn other_attributes(self, known: &[&str]) -> impl Iterator<Item = String>;

    /// The trimmed text, which a comment does not cut short.
    fn content(self) -> String;

    fn at(self, path: &[&str]) -> Option<Self> {
        path.iter().try_fold(self, |node, name| node.all(name).next())
    }

    /// Returns the text of the element at `path`, or `None` if it is empty.
    fn text_at(self, path: &[&str]) -> Option<String> {
        Some(self.at(path)?.content()).filter(|text| !text.is_empty())
    }

    fn base64(self) -> Option<Bytes> {
        let mut symbols = Zeroizing::new(self.content());
        symbols.retain(|symbol| !symbol.is_whitespace());
        let symbols = symbols.trim_end_matches('=').as_bytes();
        BASE64_NOPAD.decode(symbols).ok().map(Zeroizing::new)
    }
}

impl<'a> Element<'a> for Node<'a, '_> {
    fn is(self, name: &str) -> bool {
        self.tag_name().name().eq_ignore_ascii_case(name)
    }

    fn label(self) -> String {
        label(self.tag_name().name())
    }

    fn all(self, name: &str) -> impl Iterator<Item = Self> {
        self.children().filter(move |child| child.is(name))
    }

    fn value(self, name: &str) -> Option<&'a str> {
        let found = self.attributes().find(|it| it.name().eq_ignore_ascii_case(name));
        found.map(|it| it.value().trim())
    }

    fn other_elements(self, known: &[&str]) -> impl Iterator<Item = String> {
        let elements = self.children().filter(Node::is_element);
        elements.filter(move |it| !known.iter().any(|name| it.is(name))).map(Element::label)
    }

    fn other_attributes(self, known: &[&str]) -> impl Iterator<Item = String> {
        let names = self.attributes().map(|it| it.name());
        names.filter(move |it| !known.iter().any(|name| it.eq_ignore_ascii_case(name))).map(label)
    }

    fn content(self) -> String {
        let texts = self.children().filter(Node::is_text);
        let whole = Zeroizing::new(texts.filter_map(|node| node.text()).collect::<String>());
        whole.trim().into()
    }
}

/// A name that is safe to show. In a damaged file, a secret may have become part of one.
fn label(name: &str) -> String {
    let is_word = name.chars().all(char::is_alphabetic);
    if is_word || !field::could_be_secret(name) { name.into() } else { "element".into() }
}

/// Returns the last word of a URI, such as `aes128-cbc` of
/// `http://www.w3.org/2001/04/xmlenc#aes128-cbc`.
pub fn last_word(uri: &str) -> String {
    let word = uri.trim().rsplit(['#', ':', '/']).next();
    word.unwrap_or_default().to_ascii_lowercase()
}
