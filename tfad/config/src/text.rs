//! Texts with placeholders, such as `Your code is {storage.code}`.

use std::fmt;
use std::str::FromStr;

use serde::Deserialize;

const LONGEST_FIELD_NAME: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Placeholder {
    User,
    Ruser,
    Service,
    Rhost,
    Host,
    Response,
    /// The line in a webhook's `credentials_file`.
    Credentials,
    Storage(String),
    Account(String),
    /// The link that the action `approval` has made for sending.
    ApprovalUrl,
    /// An attribute of the account that `approval` asks.
    Approver(String),
}

#[derive(Clone, PartialEq, Eq)]
enum Part {
    Literal(String),
    Value(Placeholder),
}

/// A text with placeholders. It is parsed when the configuration loads, so a value is never
/// searched for placeholders.
///
/// Only `{word}` and `{word.name}` are placeholders. Other braces, as in JSON, are text, and
/// `{{word}}` stands for the text `{word}`.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Text(Vec<Part>);

impl Text {
    pub fn placeholders(&self) -> impl Iterator<Item = &Placeholder> {
        self.0.iter().filter_map(|part| match part {
            Part::Literal(_) => None,
            Part::Value(placeholder) => Some(placeholder),
        })
    }

    /// The text before the first placeholder.
    pub fn prefix(&self) -> &str {
        match self.0.first() {
            Some(Part::Literal(text)) => text,
            _ => "",
        }
    }

    /// Replaces each placeholder with what `value` returns. `value` must also escape it for
    /// wherever the text is going.
    pub fn expand<E>(
        &self,
        mut value: impl FnMut(&Placeholder) -> Result<String, E>,
    ) -> Result<String, E> {
        let mut expanded = String::new();
        for part in &self.0 {
            match part {
                Part::Literal(text) => expanded.push_str(text),
                Part::Value(placeholder) => expanded.push_str(&value(placeholder)?),
            }
        }
        Ok(expanded)
    }
}

/// Whether this can name a storage field or an attribute.
pub fn is_field_name(name: &str) -> bool {
    (1..=LONGEST_FIELD_NAME).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

impl FromStr for Text {
    type Err = String;

    fn from_str(mut rest: &str) -> Result<Self, String> {
        let mut parts = Vec::new();
        let mut literal = String::new();
        while let Some((before, after)) = rest.split_once('{') {
            literal.push_str(before);
            let escaped = after
                .strip_prefix('{')
                .and_then(name_at_start)
                .and_then(|(name, after)| Some((name, after.strip_prefix('}')?)));
            rest = if let Some((name, after)) = escaped {
                literal.extend(["{", name, "}"]);
                after
            } else if let Some((name, after)) = name_at_start(after)
                && (!literal.ends_with('$') || name.parse::<Placeholder>().is_ok())
            {
                parts.push(Part::Literal(std::mem::take(&mut literal)));
                parts.push(Part::Value(name.parse()?));
                after
            } else {
                literal.push('{');
                after
            };
        }
        parts.push(Part::Literal(literal + rest));
        Ok(Self(parts))
    }
}

/// Splits `name}rest`.
fn name_at_start(text: &str) -> Option<(&str, &str)> {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && !"_-.".contains(c))?;
    let (name, rest) = text.split_at(end);
    let rest = rest.strip_prefix('}')?;
    name.starts_with(|c: char| c.is_ascii_alphabetic()).then_some((name, rest))
}

impl TryFrom<String> for Text {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// Hides the text, which may be a secret word.
impl fmt::Debug for Text {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("[text]")
    }
}

impl FromStr for Placeholder {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Ok(match (name, name.split_once('.')) {
            ("user", _) => Self::User,
            ("ruser", _) => Self::Ruser,
            ("service", _) => Self::Service,
            ("rhost", _) => Self::Rhost,
            ("host", _) => Self::Host,
            ("response", _) => Self::Response,
            ("credentials", _) => Self::Credentials,
            ("approval.url", _) => Self::ApprovalUrl,
            (_, Some(("approver", key))) if is_field_name(key) => Self::Approver(key.into()),
            (_, Some(("storage", field))) if is_field_name(field) => Self::Storage(field.into()),
            (_, Some(("account", key))) if is_field_name(key) => Self::Account(key.into()),
            _ => {
                return Err(format!(
                    "unknown placeholder {{{name}}}; there are {{user}}, {{ruser}}, {{service}}, \
                     {{rhost}}, {{host}}, {{response}}, {{credentials}}, {{storage.NAME}}, \
                     {{account.NAME}}, {{approval.url}} and {{approver.NAME}}, and \
                     {{{{{name}}}}} is plain text"
                ));
            }
        })
    }
}

impl fmt::Display for Placeholder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::User => formatter.write_str("{user}"),
            Self::Ruser => formatter.write_str("{ruser}"),
            Self::Service => formatter.write_str("{service}"),
            Self::Rhost => formatter.write_str("{rhost}"),
            Self::Host => formatter.write_str("{host}"),
            Self::Response => formatter.write_str("{response}"),
            Self::Credentials => formatter.write_str("{credentials}"),
            Self::ApprovalUrl => formatter.write_str("{approval.url}"),
            Self::Approver(key) => write!(formatter, "{{approver.{key}}}"),
            Self::Storage(field) => write!(formatter, "{{storage.{field}}}"),
            Self::Account(key) => write!(formatter, "{{account.{key}}}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expand(text: &str) -> Result<String, String> {
        text.parse::<Text>()?.expand(|_| Ok("<{host}>".into()))
    }

    #[test]
    fn a_value_is_not_expanded_again() {
        assert_eq!(expand("a{user}b").unwrap(), "a<{host}>b");
    }

    #[test]
    fn braces_that_name_nothing_are_text() {
        for text in [r#"{"a":{"b":1}}"#, "${PATH}", "{", "}{}", "{ user }", "{1}"] {
            assert_eq!(expand(text).unwrap(), text);
        }
        assert_eq!(expand("{{user}}").unwrap(), "{user}");
    }

    #[test]
    fn a_misspelt_placeholder_is_an_error() {
        assert!(expand("{usr}").unwrap_err().contains("{usr}"));
        assert!(expand("{storage.}").is_err());
    }
}
