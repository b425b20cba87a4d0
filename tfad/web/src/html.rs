//! The frame of every page, and text that stays text.

use std::fmt::{self, Write};

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};
use jiff::Timestamp;

/// Prints a value as text, in an element or in an attribute in double quotes.
pub struct Text<'a>(pub &'a str);

impl fmt::Display for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(out, "&#{};", u32::from(c)),
            // These reorder what follows, so that one name could pass for another.
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                out.write_char(char::REPLACEMENT_CHARACTER)
            }
            _ if c.is_control() => out.write_char(char::REPLACEMENT_CHARACTER),
            _ => out.write_char(c),
        })
    }
}

/// A name from outside, set apart from the sentence around it.
pub fn name(name: &str) -> String {
    format!("<bdi>{}</bdi>", Text(name))
}

/// A time in UTC. The script turns it into the visitor's own.
pub fn time(time: Timestamp) -> String {
    let iso = time.strftime("%Y-%m-%dT%H:%M:%SZ");
    format!(r#"<time datetime="{iso}">{}</time>"#, time.strftime("%Y-%m-%d %H:%M:%S UTC"))
}

pub fn page(status: StatusCode, title: &str, main: &str) -> Response<String> {
    let title = Text(title);
    let html = format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>{title}</title>
<link rel="icon" href="/icon.svg">
<link rel="stylesheet" href="/page.css">
<script type="module" src="/page.js"></script>
</head>
<body>
<main>
<h1>{title}</h1>
{main}
</main>
</body>
</html>
"#
    );
    respond(status, "text/html; charset=utf-8", html)
}

pub fn respond(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(80), failure_persistence: None, ..Config::default() })]

        #[test]
        fn no_name_becomes_markup(name in "[<>&\"'a-z#;/ \n\u{202e}]*") {
            let mut shown = Text(&name).to_string();
            prop_assert!(!shown.contains(['<', '>', '"', '\'', '\n', '\u{202e}']), "{}", shown);
            for c in ['<', '>', '"', '\'', '&'] {
                shown = shown.replace(&format!("&#{};", u32::from(c)), &c.to_string());
            }
            prop_assert_eq!(shown, name.replace(['\n', '\u{202e}'], "\u{fffd}"));
        }
    }
}
